import itertools
import math
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsched
from jaxsched import Graph, Hardware, InputError
from jaxsched.runtime import host
from jaxsched.solvers import active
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

    monkeypatch.setattr(active, "blocks", mock.Mock(wraps=active.blocks, check_sound=interrupt))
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


@pytest.mark.parametrize(
    ("ops", "options", "message"),
    [(2049, {"active_search": 1}, "at most 2,048 ops"), (2, {"corrections": 1}, "the temperature")],
)
def test_what_it_cannot_do_is_refused(ops, options, message):
    with pytest.raises(InputError, match=message):
        schedule(Graph(dict.fromkeys(range(ops), 1)), sampler="gflownet", **options)
