"""These need two devices, so `test_on_two_devices` runs them in a process that has them."""

import collections
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsched
from jaxsched import InputError, Schedule
from jaxsched.execution import parallel
from jaxsched.execution.dispatch import Launch
from jaxsched.execution.limited import LimitedTarget
from jaxsched.execution.target import JaxTarget

pytestmark = pytest.mark.skipif(jax.device_count() < 2, reason="runs in test_on_two_devices")
RNG, SIDE = np.random.default_rng(0), 192
WEIGHTS = [np.float32(RNG.normal(size=(SIDE, SIDE)) / 16) for _ in range(6)]
X, LAYER = np.float32(RNG.normal(size=(24, SIDE))), 4 * SIDE**2


def network(weights, x):
    for w in weights:
        x = jnp.tanh(x @ w)
    return x


@pytest.fixture
def watch(monkeypatch):
    """Notes the most bytes of this file's arrays on each device, after each program starts."""
    peaks, start = collections.Counter(), Launch.start

    def started(launch, slots):
        start(launch, slots)
        buffers = {
            (array.device.id, array.unsafe_buffer_pointer()): array.nbytes
            for array in jax.live_arrays()
            if array.shape[-1:] == (SIDE,)
        }
        for device in range(2):
            held = sum(size for (number, _), size in buffers.items() if number == device)
            peaks[device] = max(peaks[device], held)

    gc.collect()
    monkeypatch.setattr(Launch, "start", started)
    monkeypatch.setattr(parallel, "_RACE_SECONDS", 0.1)
    monkeypatch.setattr("jaxsched.execution.target._SECONDS", 0)
    monkeypatch.setattr(JaxTarget, "_run_plain", None)
    return peaks


def test_spread_a_function_too_large_for_one_device_stays_within_its_stated_peak(watch):
    fast = jaxsched.parallelize(network, WEIGHTS, X, budget=4, device_memory=4 * LAYER)
    assert 3 * LAYER < max(watch.values()) <= 4 * LAYER  # in the search too
    assert "jit" not in fast.time_over and max(fast.result.peak_memory) <= 4 * LAYER
    watch.clear()
    found = np.array(fast(WEIGHTS, X))
    for device, stated in enumerate(fast.peak_memory):
        assert 0.8 * stated < watch[device] <= stated <= 4 * LAYER
    np.testing.assert_allclose(found, network(WEIGHTS, X), atol=1e-5)


def test_spread_arguments_stay_where_they_lie_and_gradients_beside_them(watch):
    weights = [jax.device_put(w, jax.devices()[n < 3]) for n, w in enumerate(WEIGHTS)]
    step = jax.grad(lambda weights, x: network(weights, x).sum())
    fast = jaxsched.parallelize(step, weights, X, budget=2, device_memory=9 * LAYER)
    found = fast(weights, X)
    assert all(watch[device] <= 9 * LAYER for device in range(2))
    held = [a for a in jax.live_arrays() if a.shape == (SIDE, SIDE)]
    assert len({a.unsafe_buffer_pointer() for a in held}) == 2 * len(weights)
    for ours, theirs in zip(found, step(WEIGHTS, X), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_spread_a_shared_weight_counts_on_each_device_that_reads_it():
    target = LimitedTarget(lambda w, x: (x @ w) @ w, (WEIGHTS[0], X), {}, None, 9 * LAYER)
    peaks = target.peaks(Schedule([[op] for op in target.graph.ids], 0, 0))
    assert target.graph.memory.sum() < 1.5 * LAYER
    assert peaks.tolist() == [LAYER + 2 * X.nbytes] * 2


def test_spread_what_cannot_fit_is_refused_before_anything_runs(watch):
    with pytest.raises(
        InputError, match=r"device_memory: found no schedule.*least peak.*4\d{5} of"
    ):
        jaxsched.parallelize(network, WEIGHTS, X, device_memory=2 * LAYER)
    with pytest.raises(InputError, match="device_memory: memory must be a number of at least 0"):
        jaxsched.parallelize(network, WEIGHTS, X, device_memory=-1)
    assert not watch
