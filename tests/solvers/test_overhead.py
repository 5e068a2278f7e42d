"""The overhead of hand-offs, from the flag to the fit."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsched
from jaxsched import Graph, Hardware, HardwarePrior, InputError, functional
from jaxsched.cli.main import run
from jaxsched.gflownet.datasets import networks
from jaxsched.pipelines import on_graphs
from jaxsched.problem.hardware import expand
from jaxsched.problem.schedule import count_hand_offs
from jaxsched.search import registry
from jaxsched.solvers import pools, simulation
from jaxsched.solvers.interface import Request
from tests import oracles
from tests.helpers import random_case, schedule

DEAR = Hardware(latency=0.1, bandwidth=1.5, overhead=0.3)


def test_worked_by_hand(diamond, layout):
    """`c` receives one hand-off and `d` another, and speed divides neither."""
    hardware = Hardware(latency=1, speeds=[1, 2], overhead=0.5)
    problem, ids = functional.pad(diamond, hardware=hardware), functional.op_ids(diamond)
    state = functional.reset(problem)
    for op, device in zip("abcd", (0, 0, 1, 1), strict=True):
        state = functional.step(problem, state, ids.index(op), device)
    unit = diamond.runtimes.mean() / 2
    assert (state.clock * unit).tolist() == pytest.approx([4, 4 + 1 + 0.5 + 0.5])
    assert oracles.makespan(diamond, [["a", "b"], ["c", "d"]], hardware) == 6


@pytest.mark.slow
@given(oracles.graphs(), oracles.machines(), st.floats(0.01, 3))
def test_every_kernel_agrees_with_the_oracle(layout, graph, machine, overhead):
    hardware = dataclasses.replace(machine[1], overhead=overhead)
    job, _, _, unit = random_case(graph, (machine[0], hardware))
    pool = registry.METHODS["auto"].sample(job, job.nominal, Request(32, 0))
    schedules = pools.to_schedules(job, pool)
    true = [oracles.makespan(graph, one.devices, hardware) for one in schedules]
    assert [one.makespan for one in schedules] == true
    assert job.lower_bound <= min(true) * (1 + 1e-12)
    np.testing.assert_allclose(pool.makespan * unit, true, rtol=1e-4)
    simulated = simulation.cross_makespans(job, pool.plans, job.nominal)[:, 0]
    np.testing.assert_allclose(simulated * unit, true, rtol=1e-4)


@settings(max_examples=12)
@given(oracles.constrained(max_ops=4), st.integers(1, 3))
def test_cpsat_and_the_bound_agree_with_brute_force(problem, overhead):
    graph, hardware = problem[0], dataclasses.replace(problem[1], memory=None, overhead=overhead)
    best = oracles.optimum(graph, len(hardware.kinds), hardware)
    result = schedule(graph, hardware=hardware, sampler="cpsat")
    oracles.check_result(result, graph, hardware)
    assert result.best.makespan == pytest.approx(best, rel=1e-4, abs=1e-4)
    assert schedule(graph, hardware=hardware, sampler="heft").lower_bound <= best * (1 + 1e-12)


def test_the_bound_counts_the_hand_offs_that_sharing_the_work_takes():
    fan = Graph(dict.fromkeys(range(9), 1), [(0, op) for op in range(1, 9)])
    for overhead, bound in ((1, 5), (20, 9)):
        hardware = Hardware(overhead=overhead)
        assert schedule(fan, 2, hardware=hardware, sampler="heft").lower_bound == bound


@pytest.mark.slow
def test_knowing_it_pays(graph):
    unaware = schedule(graph, hardware=dataclasses.replace(DEAR, overhead=0), samples=256).best
    aware = schedule(graph, hardware=DEAR, samples=256).best
    assert aware.makespan < oracles.makespan(graph, unaware.devices, DEAR)


def test_where_there_is_none_auto_still_avoids_hand_offs():
    graph = networks.training_step(120, np.random.default_rng(1))
    plain, found = (schedule(graph, 3, sampler=name, samples=128).best for name in ("list", "auto"))
    assert found.makespan <= plain.makespan
    assert count_hand_offs(graph, found.devices) < 0.8 * count_hand_offs(graph, plain.devices)


@pytest.mark.slow
def test_a_search_fits_it_unless_the_prior_rules_it_out(graph):
    truth = Hardware(overhead=0.4)
    options = {"target": lambda one: oracles.makespan(graph, one.devices, truth), "budget": 24}
    assert schedule(graph, **options).fitted_hardware.overhead == pytest.approx(0.4, rel=0.2)
    ruled_out = schedule(graph, prior=HardwarePrior(overhead=0), sampler="list", **options)
    assert ruled_out.fitted_hardware.overhead == 0


def test_the_flag_reaches_every_output(graph, graph_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = "--overhead=0.01 --sampler=heft --output=r.json --plot=p.svg --report=r.html --trace=t"
    assert run(["schedule", str(graph_file), *flags.split()]) == 0
    oracles.check_result(jaxsched.load_result("r.json", graph), graph, Hardware(overhead=0.01))
    assert all("overhead" in (tmp_path / name).read_text() for name in ("p.svg", "r.html", "t"))


@pytest.mark.parametrize("value", [-1, np.inf, np.nan, "much", [1, 2]])
def test_it_must_be_one_finite_number(value):
    with pytest.raises(InputError, match="overhead must be"):
        Hardware(overhead=value)


def test_1f1b_pays_once_for_each_activation_and_each_gradient():
    graph = jaxsched.pipeline_graph([1, 1], 1, 1, microbatches=1)
    usual = on_graphs.baseline(graph, expand(Hardware(overhead=10), 2))
    assert usual.schedule.makespan == 6 + 2 * 10
