import collections

import numpy as np
import pytest

from experiments.peers import metropolis
from jaxsched import Graph
from tests import oracles


@pytest.mark.slow
@pytest.mark.parametrize(("devices", "temperature"), [(2, 0.15), (3, 1.0)])
def test_samples_match_the_enumerated_distribution(devices, temperature):
    graph = Graph({"a": 1.0, "b": 0.6, "c": 0.8, "d": 1.3}, [("a", "c"), ("b", "c"), ("b", "d")])
    schedules = oracles.all_schedules(graph, devices)
    speedups = [graph.total_runtime / oracles.makespan(graph, one) for one in schedules]
    rewards = np.exp(np.array(speedups) / temperature)

    drawn = metropolis.sample(graph, devices, temperature, samples=40_000, effort=50_000)
    counts = collections.Counter(tuple(map(tuple, one.devices)) for one in drawn)
    assert set(counts) <= set(schedules)
    shares = np.array([counts[one] for one in schedules]) / len(drawn)
    assert np.abs(shares - rewards / rewards.sum()).sum() / 2 < 0.04
    assert drawn[0].makespan == pytest.approx(oracles.makespan(graph, drawn[0].devices))
