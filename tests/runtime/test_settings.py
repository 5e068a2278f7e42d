"""The public calls, inside a program that has JAX settings of its own."""

import contextlib
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsched
from jaxsched import functional as fn
from jaxsched.runtime import settings
from tests.helpers import schedule


@contextlib.contextmanager
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@contextlib.contextmanager
def debugging():
    with jax.debug_nans(True), jax.debug_infs(True), jax.disable_jit(), jax.debug_key_reuse(True):
        yield


SETTINGS = {
    "mesh": lambda: jax.set_mesh(jax.make_mesh((1,), ("data",))),
    "strict": strict,
    "debugging": debugging,
    "float64": jax.enable_x64,
    "guard": lambda: jax.transfer_guard("disallow"),
    "rbg": lambda: jax.default_prng_impl("rbg"),
}


def calls(graph):
    target = jaxsched.SimulatedTarget(graph, "latency_limited")
    result = schedule(graph, target=target, budget=5)
    return result, jaxsched.evaluate(result), jaxsched.sweep(graph, [0.01, 0.1, 1], samples=13).rows


@pytest.fixture(scope="module")
def usual(graph):
    return calls(graph)


@pytest.mark.slow
@pytest.mark.parametrize("name", SETTINGS)
def test_a_setting_changes_no_result(graph, usual, name):
    with SETTINGS[name]():
        assert calls(graph) == usual


def test_a_target_runs_under_the_callers_settings(diamond):
    with jax.enable_x64():
        result = schedule(diamond, sampler="list", target=lambda _: jnp.ones(1).itemsize, budget=1)
    assert result.best.measured == 8


@pytest.mark.slow
def test_training_changes_no_more(diamond, tmp_path):
    model = jaxsched.ModelConfig(layers=1, width=4, head_size=1)
    config = jaxsched.TrainConfig(
        steps=2, model=model, graphs_per_step=1, trajectories=2, num_devices=2
    )
    with contextlib.ExitStack() as stack:
        for setting in SETTINGS.values():
            stack.enter_context(setting())
        jaxsched.train(tmp_path / "inside", config, graphs=[diamond])
    jaxsched.train(tmp_path / "outside", config, graphs=[diamond])
    assert len({path.read_text() for path in tmp_path.glob("*/metrics.jsonl")}) == 1


@pytest.mark.parametrize("name", ["mesh", "strict", "float64"])
def test_the_pure_functions_work_under_the_callers_jit(diamond, name):
    with SETTINGS[name]():
        problem = fn.pad(diamond, 2)
        logits = jnp.zeros(problem.shape), jnp.zeros(problem.shape[0])
        drawn = jax.jit(lambda key: fn.rollout(problem, lambda _: logits, key, 4))(
            jax.random.key(0)
        )
        schedules = fn.to_schedules(diamond, drawn, 2)
        speedups = jax.jit(fn.speedup)(problem, drawn.makespan)
    np.testing.assert_allclose(speedups, [one.speedup for one in schedules], rtol=1e-5)


@pytest.mark.parametrize(("chosen", "at_the_start"), [(None, ["false"]), ("true", [])])
def test_a_gpus_memory_is_not_reserved_unless_the_caller_says_so(chosen, at_the_start, monkeypatch):
    name, seen = "XLA_PYTHON_CLIENT_PREALLOCATE", []
    monkeypatch.setattr(os, "environ", {name: chosen} if chosen else {})
    monkeypatch.setattr(jax, "devices", lambda: seen.append(os.environ.get(name)))
    settings.start_devices.cache_clear()
    with settings.isolated():
        assert seen == at_the_start and os.environ.get(name) == chosen
