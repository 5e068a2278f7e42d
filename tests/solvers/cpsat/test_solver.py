import signal
import threading
import time

import numpy as np
import pytest
from ortools.sat.python import cp_model

from jaxsched import Hardware, Interrupted, pipeline_graph
from jaxsched.gflownet.datasets.families import random_graph
from tests import oracles
from tests.helpers import SLOW_LINKS, schedule


@pytest.mark.slow
@pytest.mark.parametrize(
    "hardware", [Hardware(), SLOW_LINKS, Hardware(latency=[[0, 0.1], [0.7, 0]], speeds=[1, 0.6])]
)
def test_cpsat_and_auto_find_the_brute_force_optimum(hardware, layout):
    for seed in range(3):
        graph = random_graph("series_parallel", 6, np.random.default_rng(seed))
        best = oracles.optimum(graph, 2, hardware)
        exact = schedule(graph, 2, hardware=hardware, sampler="cpsat", time_limit=60)
        assert exact.best.makespan == pytest.approx(best, rel=1e-4)
        assert best * (1 - 1e-4) <= exact.lower_bound <= best * (1 + 1e-12)
        assert schedule(graph, 2, hardware=hardware, samples=1000).best.makespan == pytest.approx(
            best
        )


def test_ctrl_c_stops_the_solver_and_keeps_its_best(graph, monkeypatch):
    solve, stop, stopped = cp_model.CpSolver.solve, cp_model.CpSolver.stop_search, threading.Event()

    def interrupted(solver, *arguments):
        time.sleep(0.2)  # until the caller waits
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        stopped.wait(60)
        return solve(solver, *arguments)

    monkeypatch.setattr(cp_model.CpSolver, "solve", interrupted)
    monkeypatch.setattr(cp_model.CpSolver, "stop_search", lambda s: (stopped.set(), stop(s)))
    with pytest.raises(Interrupted) as caught:
        schedule(graph, hardware=SLOW_LINKS, sampler="cpsat", time_limit=600)
    assert stopped.is_set()
    oracles.check_result(caught.value.result, graph, SLOW_LINKS)


def test_building_the_model_counts_against_the_limit(graph):
    with pytest.warns(match="ended before cpsat had built its model"):
        result = schedule(graph, hardware=SLOW_LINKS, sampler="cpsat", time_limit=1e-9)
    assert result.best == schedule(graph, hardware=SLOW_LINKS, sampler="heft").best


@pytest.mark.parametrize(("microbatches", "expanded"), [(2, True), (256, False)])
def test_a_long_pipelines_memory_is_not_spelled_out_in_pairs(microbatches, expanded, monkeypatch):
    seen = []
    monkeypatch.setattr(cp_model.CpSolver, "solve", lambda solver, *_: seen.append(solver))
    graph = pipeline_graph(1, 1, 1, microbatches=microbatches, num_devices=4, activation_memory=1)
    schedule(graph, hardware=Hardware(memory=1), sampler="cpsat", time_limit=600)
    assert seen[0].parameters.expand_reservoir_constraints == expanded
    assert seen[0].parameters.max_time_in_seconds < 600
