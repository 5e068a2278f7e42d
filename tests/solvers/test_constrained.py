"""Every way to search keeps to runtimes by device and to memory limits."""

import math

import numpy as np
import pytest
from hypothesis import given, settings

import jaxsched
from jaxsched import Graph, Hardware, InputError, Schedule
from jaxsched.gflownet.datasets import constrained
from jaxsched.gflownet.datasets.families import random_graph
from jaxsched.gflownet.padded import padding
from jaxsched.problem.constraints import machine_for
from jaxsched.search.registry import METHODS
from jaxsched.solvers import pools, simulation
from jaxsched.solvers.interface import Job, Request
from tests import oracles
from tests.helpers import schedule

HARDWARE = Hardware(0.1, 2, [1, 2, 1], ("gpu", "gpu", "cpu"), [11, 9, 12])


@pytest.fixture(scope="module")
def mixed(graph):
    options = [{"cpu": 1}, {"gpu": 1, "cpu": 4}, {"gpu": 2, "0": 1}, {"gpu": 0, "cpu": 3}]
    runtimes = {
        op: {key: time * factor for key, factor in options[op % 4].items()}
        for op, time in zip(graph.ids, graph.runtimes, strict=True)
    }
    edges = graph.to_networkx().edges(data="size")
    return Graph(runtimes, edges, memory={op: op % 3 for op in graph.ids})


@pytest.mark.slow
@settings(max_examples=40)
@given(oracles.constrained())
def test_auto_and_cpsat_agree_with_brute_force_and_the_rest_stay_valid(case):
    graph, hardware = case
    optimum = oracles.optimum(graph, len(hardware.kinds), hardware)
    for sampler in ("auto", "cpsat", "gflownet", "random_list", "heft"):
        try:
            result = schedule(graph, hardware=hardware, sampler=sampler)
        except InputError:
            assert optimum == math.inf or sampler not in ("auto", "cpsat")
            continue
        oracles.check_result(result, graph, hardware)
        assert result.lower_bound <= optimum * (1 + 1e-9)
        assert sampler != "auto" or result.best.makespan == pytest.approx(optimum, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["auto", "gflownet", "random_list", "heft"])
def test_the_device_agrees_with_the_oracle(mixed, sampler, layout):
    job = Job(mixed, machine_for([mixed], HARDWARE, None))
    pool = pools.fitting(job, METHODS[sampler].sample(job, job.nominal, Request(32, 0)))
    chains = [found.devices for found in pools.to_schedules(job, pool)]
    assert chains and all(oracles.fits(mixed, one, HARDWARE) for one in chains)
    true = np.array([oracles.makespan(mixed, one, HARDWARE) for one in chains])
    true /= padding.units(mixed, job.machine).time
    np.testing.assert_allclose(pool.makespan, true, rtol=1e-5)
    np.testing.assert_allclose(
        simulation.cross_makespans(job, pool.plans, job.nominal)[:, 0], true, rtol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"sampler": "brkga"}, {"hedge": True, "top_k": 8}])
def test_other_ways_to_shortlist(mixed, options):
    oracles.check_result(schedule(mixed, hardware=HARDWARE, **options), mixed, HARDWARE)


@pytest.mark.slow
def test_the_adaptive_search_measures_only_what_fits(mixed):
    target = jaxsched.SimulatedTarget(mixed, "latency_limited", kinds=HARDWARE.kinds)
    result = schedule(mixed, hardware=HARDWARE, target=target, budget=12)
    oracles.check_result(result, mixed, HARDWARE)
    assert all(oracles.fits(mixed, m.devices, HARDWARE) for m in result.measurements)
    assert (result.fitted_hardware.kinds, len(result.measurements)) == (HARDWARE.kinds, 12)
    assert jaxsched.evaluate(result, "latency_limited")["latency_limited"] > 0


def test_tell_refuses_what_breaks_a_constraint():
    graph = Graph({"a": {0: 1}, "b": 1, "c": 1}, memory={"a": 2, "b": 2})
    search = jaxsched.Search(graph, 2, hardware=Hardware(memory=3), sampler="list")
    with pytest.raises(InputError, match="op 'a' cannot run on device 1"):
        search.tell(Schedule([["b"], ["a", "c"]], 2, 1), 2.0)
    with pytest.raises(InputError, match="4 of memory on device 0, whose limit is 3"):
        search.tell(Schedule([["a", "b"], ["c"]], 2, 1), 2.0)
    assert not search.result().measurements


@pytest.mark.slow
def test_a_sweep_counts_its_dead_ends():
    graph = Graph({op: {0: 1, 1: 1} for op in "abcd"}, memory={"a": 1, "b": 1, "c": 2, "d": 2})
    sweep = jaxsched.sweep(graph, 100.0, hardware=Hardware(memory=3), samples=64)
    (row,) = sweep.rows
    assert 0 < row["dead_ends"] == np.sum(sweep.speedups == 0) < 64
    assert (row["mean"], row["distinct"] <= 16) == (2, True)


@pytest.mark.parametrize("seed", range(20))
def test_generated_problems_pass_the_checks(seed):
    rng = np.random.default_rng(seed)
    drawn = [make(60, 4, rng) for make in (constrained.shop, constrained.pipeline)]
    drawn.append(constrained.mixed_machine(random_graph("layered", 60, rng), 4, rng))
    for graph, hardware in drawn:
        assert len(machine_for([graph], hardware, None).speeds) <= 4
        assert 1 < graph.num_ops <= 60


@pytest.mark.slow
def test_training_takes_a_machine_with_kinds_and_limits(mixed, tmp_path):
    model = jaxsched.ModelConfig(layers=1, width=4, head_size=1)
    config = jaxsched.TrainConfig(
        steps=2, model=model, graphs_per_step=1, trajectories=4, hardware=HARDWARE
    )
    jaxsched.train(tmp_path, config, graphs=[mixed])
    assert "NaN" not in (tmp_path / "metrics.jsonl").read_text()
    with pytest.raises(InputError, match="unknown kind 'cpu'"):
        jaxsched.train(tmp_path / "other", graphs=[mixed])
