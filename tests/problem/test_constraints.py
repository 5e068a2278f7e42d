import math

import networkx as nx
import numpy as np
import pytest
from hypothesis import given

from jaxsched import Graph, Hardware, InputError
from jaxsched.problem import bounds, constraints, hardware
from jaxsched.problem.graph import fingerprint
from tests import oracles

MIXED = Hardware(speeds=[1, 2, 1], kinds=("gpu", "gpu", "cpu"))


def machine(graph, given=MIXED, num_devices=None):
    return constraints.machine_for([graph], given, num_devices)


def test_an_index_wins_over_a_kind_and_speeds_still_divide():
    graph = Graph({"a": {"gpu": 4, 0: 6}, "b": {"CPU": 9}, "c": 2})
    expected = [[6, 2, math.inf], [math.inf, math.inf, 9], [2, 1, 2]]
    assert constraints.durations(graph, machine(graph)).tolist() == expected
    assert graph.runtimes.tolist() == [4, 9, 2]


def test_a_kind_that_the_machine_lacks_is_harmless_if_every_device_is_covered():
    graph = Graph({"a": {"gpu": 1, "cpu": 9}})
    found = machine(graph, Hardware(kinds=["cpu", "cpu"]))
    assert constraints.durations(graph, found).tolist() == [[9, 9]]


@pytest.mark.parametrize(
    ("runtimes", "count"), [([{1: 1}], 2), ([{1: 1}, 1], 4), ([{"5": 1}, 1], 6), ([1], 4)]
)
def test_the_ops_say_how_many_devices_there_are(runtimes, count):
    assert len(machine(Graph(enumerate(runtimes)), Hardware()).speeds) == count


@pytest.mark.parametrize(
    ("runtimes", "memory", "message"),
    [
        ({"a": {"tpu": 1}}, {}, "op 'a' names the unknown kind 'tpu'"),
        ({"a": {"gpu": 1, "cpuu": 2}}, {}, "op 'a' names the unknown kind 'cpuu'"),
        ({"a": {7: 1}}, {}, "op 'a' can run on none of the 3 devices"),
        ({"a": {}}, {}, "op 'a' can run on no device"),
        ({"a": {-1: 1}}, {}, "op 'a' must name devices by index or kind"),
        ({"a": {1: 1, "1": 2}}, {}, "op 'a' names '1' twice"),
        ({"a": {"gpu": -1}}, {}, "op 'a' on 'gpu' must be"),
        ({"a": 1}, {"a": "much"}, "memory of op 'a' is no number"),
        ({"a": 1}, {"b": 1}, "memory: unknown op 'b'"),
        ({"a": {"gpu": 1}}, {"a": -1}, "op 'a' frees memory"),
        ({"a": {"cpu": 1}}, {"a": 6}, "op 'a' fits on no device.* on device 2, whose limit is 5"),
        ({"a": {2: 1}, "b": {2: 1}}, {"a": 3, "b": 3}, "alone need 6 of memory on device 2"),
        (dict.fromkeys("abc", 1), dict.fromkeys("abc", 9), "need 27 .* have 25 together"),
        ({op: {2: 1} for op in "abc"}, {"a": 3, "b": 3, "c": -6}, "op 'b' fits on no device"),
    ],
)
def test_what_plainly_cannot_work_is_named(runtimes, memory, message):
    with pytest.raises(InputError, match=message):
        graph = Graph(runtimes, nx.utils.pairwise(runtimes), memory=memory)
        machine(graph, Hardware(kinds=MIXED.kinds, memory=[10, 10, 5]))


@given(oracles.constrained())
def test_no_check_and_no_bound_rules_out_what_brute_force_finds(case):
    graph, given = case
    optimum = oracles.optimum(graph, len(given.kinds), given)
    try:
        assert bounds.lower_bound(graph, machine(graph, given)) <= optimum * (1 + 1e-12)
    except InputError:
        assert optimum == math.inf


def test_the_bound_counts_the_way_to_a_bottleneck_and_back():
    runtimes = {"in": {0: 1}, "x": {1: 4}, "y": {1: 4}, "out": {0: 1}}
    graph = Graph(runtimes, [("in", "x"), ("in", "y"), ("x", "out"), ("y", "out")])
    assert bounds.lower_bound(graph, machine(graph, Hardware(latency=0.5))) == 11


@pytest.mark.parametrize(
    "fields",
    [{"kinds": "gpu"}, {"kinds": ["0"]}, {"kinds": [None]}, {"memory": -1}, {"memory": [np.nan]}],
)
def test_bad_hardware_is_named(fields):
    with pytest.raises(InputError, match=next(iter(fields))):
        Hardware(**fields)


def test_hardware_survives_json():
    given = Hardware(kinds=np.array(["a", "b"]), memory=[3, math.inf])
    assert hardware.to_json(given)["memory"] == [3, None]
    assert hardware.from_json(hardware.to_json(given)) == given


def test_the_digest_has_the_mappings_but_not_the_memory():
    plain, heavy = Graph({"a": 1}), Graph({"a": 1}, memory={"a": 5})
    assert plain != heavy
    assert fingerprint(plain) == fingerprint(heavy) != fingerprint(Graph({"a": {0: 1}}))
