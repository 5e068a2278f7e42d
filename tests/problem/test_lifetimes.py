import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsched import Graph, Hardware, InputError
from jaxsched.problem.graph import fingerprint
from jaxsched.problem.hardware import expand
from jaxsched.problem.schedule import check_fits, peaks_of
from tests import oracles

LIVE = Hardware(bandwidth=1, lifetimes=True)
FORK = Graph(
    {"a": 1, "b": 1, "c": 5, "d": 1, "e": 1},
    [("a", "d", 2), ("a", "e", 2)],
    memory={"b": 100},
    output_size={"a": 3, "b": 10, "c": 20},
)


@pytest.mark.parametrize(
    ("devices", "expected"),
    [
        (["adebc", ""], [130, 0]),  # `a` is freed before `b`, and what no op reads stays
        (["abcde", ""], [133, 0]),
        (["ab", "cde"], [113, 23]),  # `a` is still being sent, and its one copy is there during `c`
        (["acb", "de"], [130, 3]),  # by the time of `b` it has arrived
        (["abe", "cd"], [113, 22]),  # a copy is only as large as the edges to it
    ],
)
def test_hand_worked_peaks(devices, expected):
    assert peaks_of(FORK, expand(LIVE, 2), list(map(list, devices))).tolist() == expected


@settings(max_examples=150)
@given(oracles.with_outputs(), oracles.machines(), st.integers(0, 9))
def test_peaks_are_those_of_the_oracle(graph, machine, seed):
    hardware = dataclasses.replace(machine[1], lifetimes=True)
    chains = oracles.random_device_lists(graph, machine[0], np.random.default_rng(seed))
    found = peaks_of(graph, expand(hardware, machine[0]), chains)
    assert found == pytest.approx(oracles.live_peaks(graph, chains, hardware), abs=1e-9)


def test_a_limit_may_be_met_and_not_passed():
    check_fits(FORK, expand(dataclasses.replace(LIVE, memory=133), 1), [list("abcde")])
    with pytest.raises(InputError, match="needs 133 of memory on device 0, whose limit is 132"):
        check_fits(FORK, expand(dataclasses.replace(LIVE, memory=132), 1), [list("abcde")])


def test_an_output_is_by_default_its_largest_edge_and_changes_no_digest(diamond):
    assert diamond.output_sizes.tolist() == [4, 2, 6, 0]
    dag = diamond.to_networkx()
    dag.nodes["b"]["output_size"] = 0
    stated = Graph.from_networkx(dag)
    assert stated.output_sizes.tolist() == [4, 0, 6, 0]
    assert fingerprint(stated) == fingerprint(diamond)


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: Graph({"a": 1}, output_size={"a": -1}), "output_size of op 'a' is negative"),
        (lambda: Graph({"a": 1}, output_size={"a": "big"}), "output_size of op 'a' is no number"),
        (lambda: Graph({"a": 1}, output_size={"b": 1}), "output_size: unknown op 'b'"),
        (lambda: Hardware(lifetimes="no"), "lifetimes must be true or false"),
    ],
)
def test_bad_arguments(make, complaint):
    with pytest.raises(InputError, match=complaint):
        make()
