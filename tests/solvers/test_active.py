import itertools
import math
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsched
from jaxsched import Hardware, InputError, functional
from jaxsched.gflownet.datasets.families import random_graph
from jaxsched.gflownet.policies.cached.observation import Slots
from jaxsched.gflownet.policies.cached.records import Seen, SeenOps
from jaxsched.gflownet.sampling.construction import Trajectory
from jaxsched.gflownet.training import active
from jaxsched.problem.hardware import expand
from jaxsched.runtime import host, sharding
from jaxsched.solvers import auto
from jaxsched.solvers.active import chains, in_bands
from jaxsched.solvers.heuristics import list_scheduling
from jaxsched.solvers.interface import Job, Request
from jaxsched.solvers.time_limit import TimeLimit
from tests import oracles
from tests.helpers import schedule


@jax.tree_util.Partial
def uniform(problem, temperature):
    return lambda state: (jnp.zeros(problem.shape), jnp.zeros(problem.shape[0]))


@pytest.mark.slow
def test_it_beats_as_many_plain_samples_and_repeats_on_any_cores(graph, monkeypatch):
    options = {"sampler": "gflownet", "hardware": Hardware(latency=1), "policy": uniform}
    learned = schedule(graph, 4, active_search=60, **options)
    oracles.check_result(learned, graph, options["hardware"])
    assert learned.best.makespan < 0.95 * schedule(graph, 4, samples=3872, **options).best.makespan
    monkeypatch.setattr(host, "cores", lambda: 1)
    assert schedule(graph, 4, active_search=60, **options) == learned


@pytest.mark.slow
def test_the_default_policy_learns_and_ctrl_c_gives_the_best_so_far(graph, monkeypatch):
    options = {"sampler": "gflownet", "hardware": Hardware(latency=0.3, bandwidth=1)}
    plain, learned = (schedule(graph, 4, active_search=n, **options) for n in (0, 100))
    assert learned.best.makespan < plain.best.makespan
    checks = itertools.count()

    def interrupt(_):
        if next(checks) > 5:
            raise KeyboardInterrupt

    monkeypatch.setattr(chains, "blocks", mock.Mock(wraps=chains.blocks, check_sound=interrupt))
    with pytest.raises(jaxsched.Interrupted) as stop:
        schedule(graph, 4, time_limit=600, **options)
    oracles.check_result(stop.value.result, graph, options["hardware"])


@pytest.mark.slow
def test_in_a_sweep_it_brings_the_samples_near_to_the_reward(diamond):
    # Biases see no state, so they can teach a uniform policy a slow device but not a latency.
    options = {
        "num_devices": 2,
        "hardware": Hardware(speeds=[1, 0.3]),
        "samples": 512,
        "policy": uniform,
    }
    speedups = [
        7 / oracles.makespan(diamond, s, options["hardware"])
        for s in oracles.all_schedules(diamond, 2)
    ]
    rewards = np.exp((np.array(speedups) - 2) / 0.1)
    before, after = (
        jaxsched.sweep(diamond, 0.1, active_search=n, corrections=10, **options).rows[0]
        for n in (0, 200)
    )
    assert after["kl"] < 0.5 * before["kl"]
    assert after["log_z"] == pytest.approx(math.log(rewards.sum()), abs=0.2)
    assert after["mean"] == pytest.approx(np.average(speedups, weights=rewards), rel=0.02)


@pytest.mark.slow
def test_schedule_returns_corrected_samples(diamond):
    options = {"num_devices": 2, "samples": 64, "corrections": 10, "policy": uniform}
    result = jaxsched.schedule(diamond, sampler="gflownet", temperature=0.01, **options)
    assert {one.makespan for one in result.candidates} == {oracles.optimum(diamond, 2)}


@pytest.mark.slow
def test_in_bands_it_learns_too(monkeypatch):
    monkeypatch.setattr(chains, "WHOLE_OPS", 256)
    graph, hardware = random_graph("layered", 300, np.random.default_rng(0)), Hardware(latency=1)
    means, advance = [], in_bands.BandedStepper.advance

    def noted(learner, state, step):
        found = advance(learner, state, step)
        means.extend([found[2].mean()] * int(step.chain % 2 == 0))
        return found

    monkeypatch.setattr(in_bands.BandedStepper, "advance", noted)
    options = {"sampler": "gflownet", "samples": 32, "hardware": hardware, "active_search": 30}
    oracles.check_result(schedule(graph, 4, **options), graph, hardware)
    assert max(means[-5:]) < min(means[:3])


@pytest.mark.parametrize(("is_cpu", "limit"), [(False, 60), (False, None), (True, 60)])
def test_auto_learns_only_on_an_accelerator_that_would_wait(graph, is_cpu, limit, monkeypatch):
    job = Job(graph, expand(Hardware(latency=1), 4), time_limit=limit)
    start = list_scheduling.nominal(job)
    learned = start._replace(source=np.array(["learned"]))
    monkeypatch.setattr(sharding, "is_cpu", lambda _: is_cpu)
    monkeypatch.setattr(auto, "ActiveSearch", lambda *_: mock.Mock(found=[learned]))
    monkeypatch.setattr(auto, "_compile", mock.Mock())
    monkeypatch.setattr(auto.batching, "stream", lambda *_: [])
    monkeypatch.setattr(auto.effort, "early", mock.MagicMock())
    found = list(auto._samples(job, start, Request(64, 0), TimeLimit(limit)))
    assert any(pool is learned for pool in found) == (not is_cpu and limit is not None)


def test_corrections_need_a_temperature(diamond):
    with pytest.raises(InputError, match="the temperature"):
        schedule(diamond, sampler="gflownet", corrections=1)


def test_an_op_is_scored_against_the_rivals_for_its_device():
    graph = jaxsched.Graph({"a": {0: 1}, "b": {0: 1}, "c": {1: 1}})
    problem = functional.pad(graph, 2)
    a, b, c = map(functional.op_ids(graph).index, "abc")
    nothing = active.no_biases(problem)
    slots = Slots(np.array([[a, b, c]]), None)
    ops = SeenOps(slots, np.ones((1, 3), bool), None, np.array([0]), np.log([[1.0, 3.0, 5.0]]))
    seen = Seen(ops, None, np.array([[True, False]]), None, device_logits=np.zeros((1, 2)))
    first_step = Trajectory(np.array([a]), np.array([0]), None, None, seen)
    doubled = nothing._replace(op=nothing.op.at[a].set(math.log(2)).at[c].set(9))
    for biases, chance in ((nothing, 1 / 4), (doubled, 2 / 5)):
        found = active.recorded_log_forward(problem, first_step, biases)
        assert np.exp(found) == pytest.approx([chance])
