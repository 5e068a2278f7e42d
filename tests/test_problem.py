import itertools
import math
import os

import networkx as nx
import numpy as np
import pytest
from hypothesis import given

from jaxsched import Graph, Hardware, InputError
from jaxsched.datasets import families, variation
from jaxsched.problem import files, hardware, limits, schedule, topology
from jaxsched.problem.graph import named_edges
from jaxsched.problem.topology import Relation
from tests import oracles


@pytest.mark.parametrize(
    ("ops", "edges", "message"),
    [
        ({}, [], "no ops"),
        ([("a", 1), ("a", 2)], [], "'a' is repeated"),
        ([(1, 1), ("1", 2)], [], "is repeated"),
        ({"a": -1}, [], "runtime of op 'a'"),
        ({"a": math.nan}, [], "runtime of op 'a'"),
        ({"a": True}, [], "runtime of op 'a'"),
        ({"a": 10**400}, [], "runtime of op 'a'"),
        ({"a": 1e308, "b": 1e308}, [], "more than a float64"),
        ({1.5: 1}, [], "string or an integer"),
        ({"a": 1}, [("a", "z")], "unknown op 'z'"),
        ({"a": 1, "b": 1}, [("a", "b", -1)], "edge 'a' -> 'b'"),
        ({"a": 1}, [("a", "a")], "cycle: a -> a"),
        ({"a": 1, "b": 1, "c": 1}, ["ab", "bc", "ca"], "cycle: a -> b -> c -> a"),
        (dict.fromkeys(range(limits.MAX_OPS + 1), 1), [], "the limit is 16,384"),
    ],
)
def test_bad_graphs_are_refused(ops, edges, message):
    with pytest.raises(InputError, match=message):
        Graph(ops, edges)


@pytest.mark.parametrize(
    "fields",
    [
        {"latency": -1},
        {"latency": math.inf},
        {"latency": [1, 2]},
        {"bandwidth": 0},
        {"bandwidth": math.nan},
        {"bandwidth": "fast"},
        {"speeds": [1, 0]},
        {"speeds": 2},
    ],
)
def test_bad_hardware_is_refused(fields):
    with pytest.raises(InputError, match=next(iter(fields))):
        Hardware(**fields)


@given(oracles.machines())
def test_hardware_survives_json(machine):
    assert hardware.from_json(hardware.to_json(machine[1])) == machine[1]


@given(oracles.graphs())
def test_graphs_survive_networkx(graph):
    assert Graph.from_networkx(graph.to_networkx()) == graph


def test_a_repeated_edge_keeps_its_largest_size():
    assert named_edges(Graph({"a": 1, "b": 1}, [("a", "b", 5), ("a", "b", 2)])) == [("a", "b", 5)]


def test_times_of_a_case_worked_by_hand(diamond):
    machine = hardware.expand(Hardware(latency=0.5, bandwidth=2, speeds=[1, 2]), 2)
    chains = [["a", "b", "d"], ["c"]]
    # c gets its input at 1 + 0.5 + 2/2 and runs for 1; d gets c's at 3.5 + 0.5 + 6/2.
    assert schedule.timeline(diamond, machine, chains).start.tolist() == [0, 1, 2.5, 7]
    assert schedule.critical_path(diamond, machine, chains) == [0, 2, 3]
    assert schedule.lower_bound(diamond, machine) == 2.5


@pytest.mark.parametrize(
    ("chains", "message"),
    [
        ([["a", "b"], ["c"]], "'d' 0 times"),
        ([["a", "b", "d"], ["c", "a"]], "'a' 2 times"),
        ([["a", "d", "b"], ["c"]], "deadlocks"),
        ("abcd", "one list"),
    ],
)
def test_bad_schedules_are_refused(diamond, chains, message):
    with pytest.raises(InputError, match=message):
        schedule.linearise(diamond, chains)


@pytest.mark.parametrize("family", families.FAMILIES)
def test_relations_match_networkx(family):
    graph = families.random_graph(family, 30, np.random.default_rng(0))
    order = list(nx.topological_sort(graph.to_networkx()))
    dag = nx.relabel_nodes(graph.to_networkx(), {op: i for i, op in enumerate(order)})
    reduction, closure = nx.transitive_reduction(dag), nx.transitive_closure_dag(dag)
    table = topology.relations(np.array(dag.edges), 30, 32)
    for a, b in itertools.combinations(range(30), 2):
        kind = [g.has_edge(a, b) for g in (reduction, dag, closure)]
        expected = (kind.index(True), kind.index(True) + 3) if any(kind) else (6, 6)
        assert (table[a, b], table[b, a]) == expected
    assert {*table.diagonal(), *table[30:].flat, *table[:, 30:].flat} == {Relation.NONE}


@pytest.mark.parametrize(
    ("family", "edges"),
    [
        ("erdos_renyi", 61),
        ("barabasi_albert", 96),
        ("watts_strogatz", 100),
        ("stochastic_block", 96),
    ],
)
def test_families_have_their_expected_number_of_edges(family, edges):
    rng = np.random.default_rng(0)
    counts = [len(families.random_graph(family, 50, rng).edges) for _ in range(30)]
    assert np.mean(counts) == pytest.approx(edges, abs=4)


@pytest.mark.parametrize("family", families.FAMILIES)
def test_families_come_in_every_size(family):
    sizes = [*range(1, 12), 100]
    rng = np.random.default_rng(0)
    assert [families.random_graph(family, size, rng).num_ops for size in sizes] == sizes


def test_a_subgraph_is_induced_and_connected(graph):
    part = variation.subgraph(graph, 10, np.random.default_rng(0)).to_networkx()
    assert len(part) == 10
    assert nx.is_weakly_connected(part)
    assert nx.utils.graphs_equal(part, graph.to_networkx().subgraph(part).copy())


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "out").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        files.write_atomically(tmp_path / "out", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
