"""Memory under other names and in other units."""

import json

import pytest

import jaxsched
from jaxsched import Graph, Hardware, InputError
from jaxsched.cli.main import run

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("heading", "cell", "expected"),
    [
        ("memory", "6 GB", 6e9),
        ("Memory (MiB)", "3", 3 * 2**20),
        ("GPU memory (MB)", "1.5", 1.5e6),
        ("mem_gb", "2", 2e9),
        ("peak_memory", "700", 700),
        ("memory_gpu", "512Mi", 2**29),
        ("VRAM [GiB]", "2 kB", 2000),
        ("maxRSS", "1G", 2**30),
    ],
)
def test_every_format_reads_it_in_bytes(load, heading, cell, expected):
    for content in (
        f"id,runtime,{heading},predecessors\na,1,{cell},\nb,1,,a",
        f'digraph {{ a [runtime=1, "{heading}"="{cell}"]; b [runtime=1]; a -> b }}',
        json.dumps(
            [{"id": "a", "runtime": 1, heading: cell}, {"id": "b", "runtime": 1, "deps": "a"}]
        ),
    ):
        assert load(content).memory.tolist() == [expected, 0]


def test_what_only_mentions_memory_is_not_memory(load):
    assert not load("digraph { a [runtime=1, memory_type=3, mem_util=9] }").memory.any()


def test_rival_columns_must_agree_or_be_chosen_between(load):
    table = "id,runtime,memory_gpu,memory_cpu,deps\na,1,6,{},"
    assert load(table.format(6)).memory.tolist() == [6]
    assert load(table.format(9), memory_attr="memory_cpu").memory.tolist() == [9]
    with pytest.raises(InputError, match=r"memory_gpu 6.* or memory_cpu 9"):
        jaxsched.schedule(load(table.format(9)), sampler="list", hardware=Hardware(memory=12))
    with pytest.raises(InputError, match="'ram', which --memory_attr names"):
        load(table.format(9), memory_attr="ram")


def test_a_bare_number_among_units_is_not_taken_for_bytes(load):
    graph = load("id,runtime,memory,deps\na,1,6 GB,\nb,1,6,")
    with pytest.raises(InputError, match="without the others' unit"):
        jaxsched.schedule(graph, sampler="list", hardware=Hardware(memory=12e9))


def test_a_limit_takes_a_unit_too(tmp_path):
    rows = [f"{op},1,5,6 GB,{source}" for source, op in zip(["", *"ab"], "abc", strict=True)]
    (tmp_path / "ops").write_text("\n".join(["id,time_gpu,time_cpu,memory,deps", *rows]))
    flags = ["--kinds=gpu,cpu", "--memory=12GB", "--sampler=heft", f"--output={tmp_path / 'out'}"]
    assert run(["schedule", str(tmp_path / "ops"), *flags]) == 0
    result = json.loads((tmp_path / "out").read_text())
    assert (result["candidates"][0]["makespan"], result["peak_memory"]) == (7, [12e9, 6e9])
    assert Hardware(memory=["80 GB", "1GiB"]) == Hardware(memory=[80e9, 2**30])


def test_a_limit_on_ops_without_memory_gets_a_warning():
    with pytest.warns(match="no op has any memory"):
        jaxsched.Search(Graph({"a": 1}), sampler="list", hardware=Hardware(memory=1))
