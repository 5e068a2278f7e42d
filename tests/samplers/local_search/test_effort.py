import itertools

import numpy as np
import pytest

import jaxsched
from jaxsched import Graph, Hardware
from jaxsched.datasets import networks
from jaxsched.samplers.local_search import effort, refining
from tests import oracles
from tests.helpers import SLOW_LINKS, schedule


@pytest.fixture
def clock(monkeypatch):
    """A second passes at each look."""
    ticks = itertools.count()
    fake = type("Time", (), {"monotonic": staticmethod(lambda: next(ticks))})
    monkeypatch.setattr(effort, "time", fake)
    monkeypatch.setattr("jaxsched.samplers.time_limit.time", fake)
    monkeypatch.setattr("jaxsched.runtime.batching.time", fake)
    return ticks


def test_a_time_limit_is_used_up_and_buys_a_better_schedule(graph, clock):
    result = schedule(graph, hardware=SLOW_LINKS, samples=1, time_limit=400)
    assert 380 <= next(clock) < 410  # the last twentieth is for removing hand-offs
    oracles.check_result(result, graph, SLOW_LINKS)
    assert result.best.makespan < schedule(graph, hardware=SLOW_LINKS, samples=1).best.makespan


def test_it_stops_at_the_lower_bound(clock):
    graph = Graph(enumerate([3, 3, 2, 2, 2]))  # which list scheduling gets wrong
    result = schedule(graph, 2, samples=1, time_limit=10_000)
    assert result.best.makespan == result.lower_bound == 6
    assert next(clock) < 100


def test_ctrl_c_brings_the_best_so_far(graph, monkeypatch):
    costs, run = [], refining.run

    def interrupted(*arguments):
        if len(costs) == 5:
            raise KeyboardInterrupt
        costs.append((found := run(*arguments)).cost.min())
        return found

    monkeypatch.setattr(refining, "run", interrupted)
    with pytest.raises(jaxsched.Interrupted) as caught:
        schedule(graph, hardware=SLOW_LINKS, time_limit=1000, hedge=True)
    oracles.check_result(caught.value.result, graph, SLOW_LINKS)
    assert caught.value.result.best.makespan == pytest.approx(min(costs) * graph.runtimes.mean())


@pytest.mark.slow
def test_on_a_long_graph_resampling_and_windows_beat_the_heuristics(layout):
    graph = networks.training_step(120, np.random.default_rng(1))
    hardware = Hardware(bandwidth=graph.sizes.mean() / graph.runtimes.mean() / 2)
    result = schedule(graph, 3, hardware=hardware, samples=128, top_k=20)
    oracles.check_result(result, graph, hardware)
    heft = schedule(graph, 3, hardware=hardware, sampler="heft").best
    by_source = {found.source: found.makespan for found in reversed(result.candidates)}
    assert by_source["refined"] <= by_source["gflownet"] < heft.makespan
