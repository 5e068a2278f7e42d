import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsched import Graph, Hardware, functional
from jaxsched.gflownet.padded import levels
from jaxsched.gflownet.sampling import resampling
from jaxsched.gflownet.sampling.construction import Action, construct_in_rounds


def test_the_best_quarter_is_copied(layout):
    problem = functional.pad(Graph({"a": 3, "b": 2, "c": 2, "d": 1}), num_devices=2)

    def two_steps(op, device):
        state = functional.step(problem, functional.reset(problem), 0, 0)
        return functional.step(problem, state, op, device)

    @jax.jit
    def resampled(ops, devices):
        states, path = jax.vmap(two_steps)(ops, devices), levels.downstream(problem).path
        guesses = jax.vmap(resampling.estimate, (None, 0, None))(problem, states, path)
        return guesses, resampling.resample(problem, path, states).device

    guesses, device = resampled(
        np.array([1, 1, 3, 3, 1, 2, 3, 2]), np.array([0, 1, 0, 1] + [0] * 4)
    )
    # In mean runtimes, the work alone takes 2. The longest path left ends at 1, 2, 1 and 1.5.
    assert guesses[:4].tolist() == pytest.approx([1.5, 2, 1.5, 1.75])
    assert device.tolist() == [[0, 0, -1, -1]] * 4 + [[0, -1, -1, 0]] * 4


def test_resampling_between_rounds_beats_whole_rollouts(layout):
    # Each op waits for the last, and every change of device costs a runtime more.
    graph = Graph(dict.fromkeys(range(64), 1), [(op, op + 1) for op in range(63)])
    problem = functional.pad(graph, num_devices=2, hardware=Hardware(latency=1))
    devices = np.random.default_rng(0).integers(2, size=(32, 64), dtype=np.int32)

    def build(hook):
        def choose(state, device):
            return Action(state.num_scheduled, device)

        return jax.jit(lambda: construct_in_rounds(problem, choose, devices, hook, 4))()

    (_, whole), (plans, makespans) = map(
        build, [lambda s: s, functools.partial(resampling.resample, problem, jnp.arange(64, 0, -1))]
    )
    np.testing.assert_array_equal(whole, 64 + np.abs(np.diff(devices)).sum(axis=1))
    np.testing.assert_array_equal(makespans, 64 + np.abs(np.diff(plans.device)).sum(axis=1))
    assert makespans.max() < whole.min()
