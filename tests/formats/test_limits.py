"""Limits hold before the work, and what is within them is read."""

import json
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsched import InputError
from jaxsched.formats.dot import scanning
from jaxsched.utils import limits

CAPPED = """
import resource, sys, jaxsched
load = jaxsched.load_graph
resource.setrlimit(resource.RLIMIT_DATA, (2**29, 2**29))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
load(sys.argv[1])
"""


def many(pattern, count):
    return "".join(map(pattern.format, range(count)))


def group(name):
    return f'<node id="{name}"><graph>' + many(f'<node id="{name}{{}}"/>', 3000) + "</graph></node>"


TOO_LARGE = {
    "dot edges": lambda: f"digraph {{ {{{many('a{} ', 3000)}}} -> {{{many('b{} ', 3000)}}} }}",
    "dot subgraph": lambda: (
        f"digraph {{ subgraph s {{{many('a{} ', 3000)}}} subgraph s {{}} -> subgraph s {{}} }}"
    ),
    "json ops": lambda: '{"nodes": [' + many('{{"id": {}, "runtime": 1}},', 2_000_000) + "{}]}",
    "csv ops": lambda: "id,runtime,deps\n" + many("{},1,\n", 2_000_000),
    "stg ops": lambda: "9\n" + many("{} 1 0\n", 2_000_000),
    "dax ops": lambda: "<adag>" + many('<job id="{}" runtime="1"/>', 1_000_000) + "</adag>",
    "dax files": lambda: (
        "<adag>" + many('<job id="{}"><uses file="f" link="inout"/></job>', 3000) + "</adag>"
    ),
    "graphml groups": lambda: (
        f'<graphml><graph>{group("a")}{group("b")}<edge source="a" target="b"/></graph></graphml>'
    ),
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's caps")
@pytest.mark.parametrize("name", TOO_LARGE)
def test_too_much_is_refused_under_a_cap_on_memory_and_time(name, tmp_path):
    (tmp_path / "graph").write_text(TOO_LARGE[name]())
    command = [sys.executable, "-c", CAPPED, tmp_path / "graph"]
    finished = subprocess.run(
        command, capture_output=True, text=True, env={"OPENBLAS_NUM_THREADS": "1"}
    )
    assert "InputError" in finished.stderr.splitlines()[-1]
    assert "the limit is" in finished.stderr.splitlines()[-1]


def test_a_long_row_and_a_long_chain_are_within_the_limits(load):
    names = [f"task-{number:040}" for number in range(4000)]
    rows = "".join(f"{name},1,\n" for name in names)
    assert len(load(f"id,time,deps\n{rows}end,1,{';'.join(names)}").edges) == 4000
    chain = " -> // next\n".join(map(json.dumps, names))
    graph = load(f"digraph {{ node [time=1]\n{chain} [size=3\n] last -> one }}")
    assert graph.edges.tolist() == [[op, op + 1] for op in (*range(3999), 4000)]
    assert graph.sizes.tolist() == [3] * 3999 + [0]


OPERANDS = st.sampled_from(
    ["@a", '"@b":n', "@c, @d", "{@e @f}", "subgraph @s {@g -> @h; rank=same}", "<@i>"]
)


@given(st.lists(st.lists(OPERANDS, min_size=1, max_size=4), min_size=1, max_size=3), st.booleans())
def test_dot_is_counted_and_cut_as_graphviz_reads_it(load, monkeypatch, chains, semicolons):
    numbers = iter(range(99))
    statements = [
        " -> ".join(operand.replace("@", f"n{next(numbers)}") for operand in chain) + " [size=2]"
        for chain in chains
    ]
    text = "digraph name { node [time=1] label=x " + " ;"[semicolons].join(statements) + " }"
    graph = load(text)
    with monkeypatch.context() as patch:
        patch.setattr(limits, "MAX_OPS", graph.num_ops)
        patch.setattr(limits, "MAX_EDGES", len(graph.edges))
        assert load(text) == graph
        patch.setattr(limits, "MAX_EDGES", len(graph.edges) - 1)
        with pytest.raises(InputError, match="the limit is"):
            scanning.prepared(text)
    with monkeypatch.context() as patch:
        patch.setattr(scanning, "_LONGEST_CHAIN", 2)
        assert load(text) == graph
