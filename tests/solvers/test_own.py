"""A sampler of the caller's own."""

import numpy as np
import pytest

from jaxsched import Graph, Hardware, HardwarePrior, InputError, SimulatedTarget
from tests import oracles
from tests.helpers import SLOW_LINKS, schedule


def shuffled(graph, hardware, samples, seed):
    rng = np.random.default_rng(seed)
    return (oracles.random_device_lists(graph, len(hardware.speeds), rng) for _ in range(samples))


def test_its_schedules_are_ranked(graph):
    result = schedule(graph, 3, hardware=SLOW_LINKS, sampler=shuffled, top_k=5, seed=4)
    oracles.check_result(result, graph, SLOW_LINKS)
    drawn = shuffled(graph, Hardware(speeds=[1] * 3), 32, 4)
    best = sorted(drawn, key=lambda devices: oracles.makespan(graph, devices, SLOW_LINKS))[:5]
    assert [(c.devices, c.source) for c in result.candidates] == [(b, "shuffled") for b in best]


def test_a_search_tells_it_the_fitted_hardware(graph):
    latencies = []

    def heft(graph, hardware, samples, seed):
        latencies.append(hardware.latency[0][1])
        return schedule(graph, hardware=hardware, sampler="heft").candidates

    target = SimulatedTarget(graph, "latency_limited")
    only_latency = HardwarePrior(transfer=0, overhead=0)
    result = schedule(graph, sampler=heft, target=target, budget=9, prior=only_latency)
    assert latencies[0] == 0
    assert np.median(latencies[-16:]) == pytest.approx(2.2 * graph.runtimes.mean(), rel=0.5)
    assert result.best.measured < target(schedule(graph, sampler="heft").best)


def test_what_does_not_fit_is_dropped_and_what_is_invalid_is_refused():
    graph, small = (
        Graph({"a": 1, "b": 1}, [("a", "b")], memory={"a": 1, "b": 1}),
        Hardware(memory=1),
    )
    both = [[["a", "b"], []], [["a"], ["b"]]]
    result = schedule(graph, 2, hardware=small, sampler=lambda *_: both)
    assert [candidate.devices for candidate in result.candidates] == both[1:]
    for found, complaint in (([], "no schedule"), ([[["b", "a"], []]], "sampler.*deadlocks")):
        with pytest.raises(InputError, match=complaint):
            schedule(graph, 2, sampler=lambda *_, found=found: found)
