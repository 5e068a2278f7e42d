"""Runtimes by device and memory, in and out of files."""

import json

import jax.numpy as jnp
import pytest
from hypothesis import given

import jaxsched
from jaxsched import Graph, Hardware, InputError
from jaxsched.problem.constraints import machine_for
from tests import oracles

EXPECTED = Graph(
    {"decode": {"cpu": 4}, "conv": {"gpu": 1.5, "cpu": 9}},
    [("decode", "conv")],
    memory={"conv": 3e9},
)


@given(oracles.constrained())
def test_json_and_networkx_lose_nothing(tmp_path, case):
    jaxsched.save_graph(case[0], tmp_path / "graph.json")
    assert jaxsched.load_graph(tmp_path / "graph.json") == case[0]
    assert Graph.from_networkx(case[0].to_networkx()) == case[0]


@pytest.mark.parametrize(
    "headings",
    [
        "runtime_gpu,runtime_cpu",
        "Runtime (GPU),Runtime (CPU)",
        "GPU time (ms),CPU time (ms)",
        "runtime:gpu,runtime:cpu",
        "gpu,cpu",
    ],
)
def test_a_table_has_a_column_for_each_kind(load, headings):
    rows = "decode,-,4,,\nconv,1.5,9,decode,3e9\n"
    assert load(f"id,{headings},predecessors,Memory (bytes)\n{rows}") == EXPECTED


def test_columns_by_index_by_choice_and_beside_a_plain_one(load):
    table = "id,big,small,predecessors\na,1,,\n"
    assert load(table, runtime_attr="big,small") == Graph({"a": {"big": 1}})
    table = "id,runtime,runtime 0,runtime 1,predecessors\na,,1,2,\nb,3,,,\n"
    assert load(table) == Graph({"a": {0: 1, 1: 2}, "b": 3})
    with pytest.raises(InputError, match="'runtime' and 'runtime 1' both give"):
        load(table.replace("b,3,,", "b,3,,4"))
    with pytest.raises(InputError, match="line 3: the row has no runtime"):
        load(table.replace("b,3", "b,"))


@pytest.mark.filterwarnings("error")
def test_other_times_are_not_taken_for_devices(load):
    assert load("id,Start time,End time,Duration,predecessors\na,1,3,2,\n") == Graph({"a": 2})
    with pytest.raises(InputError, match="no column named runtime"):
        load("id,Start time,End time,predecessors\na,1,3,\n")


def test_columns_lend_each_other_their_decimal_mark_and_a_total_is_noticed(load):
    table = 'id,gpu,cpu,memory,predecessors\na,"1,5",2.000,3.000,\nb,,1,,\n'
    assert load(table) == Graph(
        {"a": {"gpu": 1.5, "cpu": 2000}, "b": {"cpu": 1}}, memory={"a": 3000}
    )
    with pytest.raises(InputError, match="line 4: 'Total' is the sum"):
        load(table + 'Total,"1,5",2001,3000,\n')


def test_a_workflow_tasks_own_peak_is_not_held(load):
    task = {"name": "a", "runtime": 1, "memory": 5}
    assert load(json.dumps({"workflow": {"tasks": [task]}})) == Graph({"a": 1})


@pytest.mark.parametrize("value", ["4 GB", {"peak": 3}, True, -1])
def test_odd_memory_matters_only_under_a_limit(load, value, tmp_path):
    graph = load(json.dumps({"nodes": [{"id": "a", "runtime": 1, "memory": value}], "edges": []}))
    jaxsched.save_graph(graph, tmp_path / "again.json")
    for read in (graph, jaxsched.load_graph(tmp_path / "again.json")):
        machine_for([read], Hardware(), 2)
        with pytest.raises(InputError, match="op 'a'"):
            machine_for([read], Hardware(memory=9), 2)


def test_a_traced_weight_is_held_once_by_its_first_reader():
    bias = jnp.ones(8)
    graph = Graph.from_jax(lambda w, x: jnp.tanh(x @ w) @ w + bias, jnp.ones((8, 8)), jnp.ones(8))
    assert graph.memory.tolist() == [4 * (64 + 8), 0, 0, 4 * 8]
