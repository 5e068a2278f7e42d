import math

import pytest
from hypothesis import given

from jaxsched import Graph, InputError
from jaxsched.problem.graph import named_edges
from jaxsched.utils import limits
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
        (dict.fromkeys(range(limits.MAX_OPS + 1), 1), [], "the limit is 131,072"),
    ],
)
def test_bad_graphs_are_refused(ops, edges, message):
    with pytest.raises(InputError, match=message):
        Graph(ops, edges)


@given(oracles.graphs())
def test_graphs_survive_networkx(graph):
    assert Graph.from_networkx(graph.to_networkx()) == graph


def test_a_repeated_edge_keeps_its_largest_size():
    assert named_edges(Graph({"a": 1, "b": 1}, [("a", "b", 5), ("a", "b", 2)])) == [("a", "b", 5)]
