"""These need two devices, so `test_on_two_devices` runs them in a process that has them."""

import gc
import os
import subprocess
import sys

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import jaxsched
from jaxsched import InputError, JaxTarget, Schedule
from jaxsched.execution import segments
from tests import oracles
from tests.helpers import no_compilation

two_devices = pytest.mark.skipif(jax.device_count() < 2, reason="runs in test_on_two_devices")
RNG = np.random.default_rng(0)
X, A, B = (jnp.asarray(RNG.normal(size=(16, 16)) / 4, jnp.float32) for _ in range(3))


def towers(x, weights):
    left, right = (jnp.tanh(jnp.tanh(x @ w + 1) @ w.T) for w in weights.values())
    return {"joined": left @ right, "left": left, "same": x, "one": 1.0, "name": "towers"}


@jax.custom_vjp
def halved_gradient(x):
    return x


halved_gradient.defvjp(lambda x: (x, None), lambda _, slope: (slope / 2,))


def noisy_loss(w, key):
    block = jax.checkpoint(lambda h: jnp.sin(halved_gradient(h) @ w) @ B)
    first, second = jax.random.split(key)
    return jnp.sum(
        block(X + jax.random.normal(first, X.shape)) @ block(X * jax.random.uniform(second))
    )


def loops(ws, h, *, reverse):
    def layer(h, w):
        return jnp.tanh(h @ w), h.sum()

    return [jax.lax.scan(layer, h, ws, unroll=u, reverse=reverse) for u in (True, False)]


CASES = {
    "pytrees": lambda: (towers, (X, {"a": A, "b": np.asarray(B)}), {}),
    "grad": lambda: (jax.value_and_grad(noisy_loss), (A, jax.random.key(1)), {}),
    "scans": lambda: (loops, (jnp.stack([A, B, X]), X), {"reverse": True}),
    "equinox": lambda: (
        eqx.filter_grad(lambda net, x: jax.vmap(net)(x).sum()),
        (eqx.nn.MLP(16, 4, 16, 2, key=jax.random.key(0)), X),
        {},
    ),
}


def random_schedule(graph, seed):
    return Schedule(oracles.random_device_lists(graph, 2, np.random.default_rng(seed)), 0, 0)


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        if isinstance(theirs, jax.Array):
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)
            assert (ours.dtype, ours.devices()) == (theirs.dtype, {jax.devices()[0]})
        else:
            assert ours == theirs


@pytest.mark.slow
@pytest.mark.skipif(jax.device_count() > 1, reason="this is that process")
def test_on_two_devices():
    command = [sys.executable, "-m", "pytest", "-q", "-k", "spread", os.path.dirname(__file__)]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    finished = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert finished.returncode == 0 and "skipped" not in finished.stdout, finished.stdout


@two_devices
@pytest.mark.parametrize("case", CASES)
def test_spread_in_any_way_it_returns_what_the_function_does(case):
    fn, args, kwargs = CASES[case]()
    target, expected = JaxTarget(fn, *args, **kwargs), eqx.filter_jit(fn)(*args, **kwargs)
    assert target.graph.num_ops >= 4
    for seed in range(3):
        assert_same(target.program(random_schedule(target.graph, seed))(*args, **kwargs), expected)


@two_devices
def test_spread_it_updates_nnx_variables_at_each_call_but_not_while_measuring():
    def build():
        rngs = nnx.Rngs(0)
        layers = nnx.Linear(16, 16, rngs=rngs), nnx.BatchNorm(16, rngs=rngs)
        return nnx.Sequential(*layers, nnx.Dropout(0.5, rngs=rngs), nnx.Linear(16, 4, rngs=rngs))

    ours, theirs = build(), build()
    target = JaxTarget(lambda model, x: model(x), ours, X)
    schedule = random_schedule(target.graph, 1)
    assert all(schedule.devices) and target(schedule) > 0
    for _ in range(2):
        assert_same(target.program(schedule)(ours, X), nnx.jit(lambda m, x: m(x))(theirs, X))
    chex.assert_trees_all_close(*(m.layers[1].mean[...] for m in (ours, theirs)), atol=1e-6)


@two_devices
def test_spread_it_shares_programs_copies_weights_once_and_frees_the_rest(monkeypatch):
    def ladder(x, w):
        for _ in range(12):
            x = x @ w
        return x

    target = JaxTarget(ladder, X, A)
    ids = list(target.graph.ids)
    run = target.program(Schedule([ids[::2], ids[1::2]], 0, 0))
    assert len(target._compiler.programs) == 2  # one product, on each device
    run(X, A)
    gc.collect()
    sent, alive, put, before = [], [], jax.device_put, len(jax.live_arrays())

    def watched(value, device):
        sent.append(value is A)
        alive.append(len(jax.live_arrays()) - before)
        return put(value, device)

    monkeypatch.setattr(jax, "device_put", watched)
    with no_compilation():
        target.program(Schedule([ids[1::2], ids[::2]], 0, 0))
        run(X, A)
    assert sent == [False] * 12 and max(alive) <= 3
    assert_same(run(X, B), ladder(X, B))


@two_devices
def test_spread_by_parallelize_it_races_jit_and_list_scheduling():
    weights = {"a": A, "b": B}
    fast = jaxsched.parallelize(towers, X, weights, budget=7)
    assert_same(fast(B, weights), eqx.filter_jit(towers)(B, weights))
    tried = [measurement.devices for measurement in fast.result.measurements]
    assert len(tried) <= 7 and [list(fast.graph.ids), []] in tried
    assert jaxsched.schedule(fast.graph, 2, sampler="list").best.devices in tried
    # Products this small cannot pay for a hand-off.
    assert not fast.result.best.devices[1] and fast.time_over["list"].value < 1
    slope = jax.grad(lambda f, x: f(x, weights)["joined"].sum(), argnums=1)
    assert_same(slope(fast, X), slope(towers, X))


@two_devices
def test_spread_schedules_that_run_out_of_memory_are_left_out(monkeypatch):
    runner, refused = JaxTarget._runner, []

    def runner_of_a_full_device(self, schedule, *args):
        if schedule.devices[1]:
            refused.append(schedule)
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: while allocating 8 bytes")
        return runner(self, schedule, *args)

    monkeypatch.setattr(JaxTarget, "_runner", runner_of_a_full_device)
    weights = {"a": A, "b": B}
    fast = jaxsched.parallelize(towers, X, weights, budget=4)
    assert refused and list(fast.time_over) == ["jit"]
    assert_same(fast(B, weights), eqx.filter_jit(towers)(B, weights))


def spread(fn, *args):
    """Returns the program under list scheduling, on as many devices as there are."""
    target = JaxTarget(fn, *args)
    return target.program(jaxsched.schedule(target.graph, len(target.devices), sampler="list").best)


def test_spread_it_can_be_closed_over_inside_jit():
    fast = spread(lambda x, a, b: (x @ a) @ (x @ b), X, A, B)
    assert_same(jax.jit(lambda y: fast(X, A, B) + y)(1.0), (X @ A) @ (X @ B) + 1)
    assert_same(fast(X, A, B), (X @ A) @ (X @ B))


@pytest.mark.parametrize(
    ("fn", "values"),
    [
        (lambda x, n: x.astype(jnp.int8) * 50 * n, [1, jnp.int32(7), 3]),
        (lambda x, n: x.astype(jnp.bfloat16) * n, [jnp.float32(1.001), 1.001]),
        (lambda x, train: x * 2 if train is True else x * 3, [True, False, True]),
        (lambda x, train: x.sum(0) if train is False else x.sum(1), [True, False]),
        (lambda x, train: x @ (A if train is True else B), [False, True]),
        (lambda x, n: x * n if isinstance(n, int) else x + n, [2, 5]),
        (lambda x, train: jnp.where(train, x, -x), [True, False]),
    ],
)
def test_spread_it_follows_weak_types_and_what_the_function_asks_of_a_number(fn, values):
    fast = spread(fn, 9 * X, values[0])
    for value in values:
        assert_same(fast(9 * X, value), fn(9 * X, value))


def test_a_number_that_only_changes_its_value_or_strength_keeps_the_schedule():
    variants = JaxTarget(lambda x, rate: x - jnp.sqrt(2 * rate) * x @ x, X, 0.1)._variants
    assert all(variants.get(((X, rate), {})) is variants.first for rate in (0.2, jnp.float32(3)))


def test_spread_no_result_shares_memory_with_an_argument_a_constant_or_another():
    def aliasing(x, a):
        product = (x @ a) @ (x @ x)
        return product, product, a, held

    own, held = A + 0, B + 0
    outputs = spread(aliasing, X, own)(X, own)
    assert len({one.unsafe_buffer_pointer() for one in (*outputs, own, held)}) == 6


def test_spread_a_numpy_buffer_may_be_refilled_while_it_runs():
    raw = np.zeros(4 * 256**2 + 64, np.uint8)  # a CPU device shares only memory that is aligned
    buffer, w = raw[-raw.ctypes.data % 64 :][: 4 * 256**2].view("f").reshape(256, 256), jnp.eye(256)
    fast, found = spread(lambda x, w: (x @ (w @ w @ w @ w)).mean() + (x @ w).mean(), buffer, w), []
    for value in range(6):
        buffer[:] = value
        found.append(fast(buffer, w))
    assert list(map(float, found)) == [0, 2, 4, 6, 8, 10]


def test_cheap_equations_join_their_neighbours_and_branches_stay_apart():
    graph = JaxTarget(towers, jnp.ones((512, 512)), dict.fromkeys("ab", jnp.ones((512, 512)))).graph
    assert [op.rpartition("_")[0] for op in graph.ids] == ["dot_general"] * 5
    assert graph.edges.tolist() == [[0, 1], [1, 4], [2, 3], [3, 4]]
    assert set(graph.sizes) == {4 * 512**2}


def test_a_list_is_cut_only_at_hand_offs():
    target = JaxTarget(towers, X, {"a": A, "b": B})
    a, b, c, d, joined = target.graph.ids
    parts = segments.split(target._merged, [[a, b, joined], [c, d]], [])
    products = [sum(e.primitive.name == "dot_general" for e in one.equations) for one in parts]
    assert list(zip((one.device for one in parts), products, strict=True)) == [
        (0, 2),
        (1, 2),
        (0, 1),
    ]


def test_with_one_device_it_is_plain_jit_and_refuses_other_arguments():
    def scale(x, mode, *, gain):
        return gain * (x @ x if mode == "square" else x)

    fast = jaxsched.parallelize(scale, X, "square", gain=2.0, devices=jax.devices()[:1])
    assert_same(fast(A, "square", gain=3.0), 3 * A @ A)
    assert fast.result.best.source == "jit" and fast.time_over["jit"].value == 1
    for args, complaint in [
        ((X[:3], "square"), r"args\[0\] is float32 of shape \(3, 16\).*\(16, 16\)"),
        ((X.astype(int), "square"), "is int32"),
        ((X, "plain"), "static value 'square'"),
        (([X], "square"), "structure"),
    ]:
        with pytest.raises(InputError, match=complaint):
            fast(*args, gain=2.0)


@pytest.mark.parametrize(
    ("fn", "argument", "complaint"),
    [
        (lambda x: (jax.debug.print("{}", x), x @ x), X, "side effect, in debug_"),
        (lambda box: box.update(x=box["x"] + 1), {"x": X}, r"changes args\[0\]\['x'\] in place"),
        (lambda x: x, X, "computes nothing"),
        (jnp.sin, jax.ShapeDtypeStruct((2,), np.float32), "has no values"),
    ],
)
def test_what_cannot_be_kept_is_refused(fn, argument, complaint):
    with pytest.raises(InputError, match=complaint):
        JaxTarget(fn, argument)
