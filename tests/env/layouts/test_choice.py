import jax
import pytest

from jaxsched import Graph, InputError
from jaxsched.env.layouts import choice
from jaxsched.env.layouts.dense import Dense
from jaxsched.env.layouts.sparse import PaddedLists, Sparse
from tests import oracles
from tests.helpers import SLOW_LINKS, schedule


def test_the_backend_decides_unless_the_environment_does(diamond, monkeypatch):
    assert type(choice.choose([diamond], 32)) is Sparse
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    assert choice.choose([diamond], 32) == Dense()
    monkeypatch.setenv("JAXSCHED_LAYOUT", "Sparse ")
    assert type(choice.choose([diamond], 32)) is Sparse
    monkeypatch.setenv("JAXSCHED_LAYOUT", "thick")
    with pytest.raises(InputError, match="JAXSCHED_LAYOUT must be one of dense, sparse"):
        choice.choose([diamond], 32)


def test_a_large_graph_gets_lists_as_wide_as_its_busiest_op(monkeypatch):
    edges = [(op, op + 20, 1) for op in range(1005)] + [(op, 1024, 2) for op in range(40)]
    graph = Graph({op: 1 + op % 3 for op in range(1025)}, edges)
    monkeypatch.setenv("JAXSCHED_LAYOUT", "dense")
    layout = choice.choose([graph], 2048)
    assert (type(layout), layout.width) == (PaddedLists, 64)
    oracles.check_result(schedule(graph, sampler="heft", hardware=SLOW_LINKS), graph, SLOW_LINKS)
