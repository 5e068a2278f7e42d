import itertools
import threading
import types

import numpy as np
import pytest

import jaxsched
from jaxsched import Graph, Hardware
from jaxsched.gflownet.datasets import networks
from jaxsched.runtime import host
from jaxsched.solvers.local_search import stopping
from jaxsched.solvers.local_search.annealing import Annealing
from jaxsched.solvers.local_search.running import Chains
from tests import oracles
from tests.helpers import SLOW_LINKS, schedule


@pytest.fixture
def clock(monkeypatch):
    """A second passes at each look by a chain."""
    looks, now = itertools.count(), [0]

    def tick():
        now[0] = next(looks)
        return now[0]

    monkeypatch.setattr(stopping, "time", types.SimpleNamespace(monotonic=tick))
    for module in ("solvers.local_search.effort", "solvers.time_limit", "runtime.batching"):
        monkeypatch.setattr(
            f"jaxsched.{module}.time", types.SimpleNamespace(monotonic=lambda: now[0])
        )
    return looks


def test_a_time_limit_is_used_up_and_buys_a_better_schedule(graph, clock):
    result = schedule(graph, hardware=SLOW_LINKS, samples=1, time_limit=400)
    assert 380 <= next(clock) < 420  # the last twentieth is for removing hand-offs
    oracles.check_result(result, graph, SLOW_LINKS)
    assert result.best.makespan < schedule(graph, hardware=SLOW_LINKS, samples=1).best.makespan


def test_it_stops_at_the_lower_bound(clock):
    graph = Graph(enumerate([3, 3, 2, 2, 2]))  # which list scheduling gets wrong
    result = schedule(graph, 2, samples=1, time_limit=10_000)
    assert result.best.makespan == result.lower_bound == 6
    assert next(clock) < 1000


def test_ctrl_c_brings_the_best_so_far_and_stops_the_chains(graph, monkeypatch):
    seen, watch, threads = [], Chains.watch, threading.active_count()

    def interrupted(chains):
        for found in watch(chains):
            if len(seen) == 3:
                raise KeyboardInterrupt
            seen.append(found.makespan.min())
            yield found

    monkeypatch.setattr(Chains, "watch", interrupted)
    with pytest.raises(jaxsched.Interrupted) as caught:
        schedule(graph, hardware=SLOW_LINKS, time_limit=1000, hedge=True)
    oracles.check_result(caught.value.result, graph, SLOW_LINKS)
    assert caught.value.result.best.makespan == pytest.approx(min(seen) * graph.runtimes.mean())
    for thread in threading.enumerate()[threads:]:
        thread.join(0 if thread.daemon else 30)
        assert thread.daemon or not thread.is_alive()


@pytest.mark.parametrize("hardware", [SLOW_LINKS, Hardware(bandwidth=1, lifetimes=True)])
def test_a_seed_gives_one_result_on_any_number_of_cores(graph, hardware, monkeypatch):
    found = []
    for cores in (1, 2, 16):
        monkeypatch.setattr(host, "cores", lambda cores=cores: cores)
        found.append(schedule(graph, hardware=hardware).candidates)
    assert found[0] == found[1] == found[2]


def test_under_a_time_limit_each_core_has_a_chain(graph, clock, monkeypatch):
    threads, advance = set(), Annealing.advance

    def noted(chain, work, progress):
        threads.add(threading.current_thread().name.rpartition("_")[2])
        return advance(chain, work, progress)

    monkeypatch.setattr(host, "cores", lambda: 5)
    monkeypatch.setattr(Annealing, "advance", noted)
    schedule(graph, hardware=SLOW_LINKS, time_limit=2000)
    assert threads == set("01234")


def test_criteria_say_how_far_a_search_has_come(clock):
    assert [stopping.Effort(8).progress(work) for work in (0, 2, 8)] == [0, 0.25, 1]
    either = stopping.within(100, deadline=4)
    assert [either.progress(work) for work in (0, 70, 70, 70)] == [0.25, 0.7, 0.75, 1]


@pytest.mark.slow
def test_on_a_long_graph_resampling_and_windows_beat_the_heuristics(layout):
    graph = networks.training_step(120, np.random.default_rng(1))
    hardware = Hardware(bandwidth=graph.sizes.mean() / graph.runtimes.mean() / 2)
    result = schedule(graph, 3, hardware=hardware, samples=128, top_k=20)
    oracles.check_result(result, graph, hardware)
    heft = schedule(graph, 3, hardware=hardware, sampler="heft").best
    by_source = {found.source: found.makespan for found in reversed(result.candidates)}
    assert by_source["refined"] <= by_source["gflownet"] < heft.makespan
