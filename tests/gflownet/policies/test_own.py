"""Sampling never lies, whatever a policy's logits."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsched
from jaxsched import Graph, InputError
from jaxsched import functional as fn

KEY = jax.random.key(0)


@pytest.mark.parametrize("logit", [jnp.nan, jnp.inf, -jnp.inf])
def test_logits_that_are_no_distribution_are_refused(diamond, logit):
    def broken(problem, temperature, logit):
        return lambda state: (jnp.full(problem.shape, logit), jnp.zeros(problem.shape[0]))

    policy = jax.tree_util.Partial(broken, logit=jnp.float32(logit))
    with pytest.raises(InputError, match="logits are no distribution"):
        jaxsched.schedule(diamond, 2, sampler="gflownet", policy=policy, samples=8)


def test_a_policy_sees_the_shape_that_pad_gave_it(diamond):
    table = jnp.zeros(fn.pad(diamond, 2).shape).at[:, 0].set(-jnp.inf)

    def policy(problem, temperature):
        return lambda state: (table + state.clock, state.start)

    best = jaxsched.schedule(diamond, 2, sampler="gflownet", policy=policy, samples=8).best
    (row,) = jaxsched.sweep(diamond, 1, num_devices=2, policy=policy, samples=8).rows
    assert best.devices[0] == row["devices"][0] == []
    assert row["zeta_spread"] is None  # it draws two schedules of dozens, at equal zetas


def test_narrow_floats_and_banned_actions():
    problem = fn.pad(Graph(dict.fromkeys(range(100), 1)), 4)
    logits = jnp.zeros(problem.shape, jnp.bfloat16).at[0, 0].set(-jnp.inf)

    def policy(state):
        return logits, logits[:, 1]

    drawn = fn.rollout(problem, policy, KEY, 256)
    assert np.bincount(np.ravel(drawn.device[:, :10])) == pytest.approx([640] * 4, rel=0.15)
    first = jax.tree.map(lambda leaf: leaf[:1], drawn)
    assert fn.score(problem, policy, first).entropy[0, 0] == pytest.approx(np.log(399))


def test_a_trajectory_that_is_left_out_leaves_the_gradient_finite():
    zetas = jnp.array([1.0, 2.0, -jnp.inf, 4.0])
    slope = jax.grad(lambda z: fn.trajectory_balance_loss(zetas, z, where=jnp.isfinite(zetas)))(0.0)
    assert slope == pytest.approx(-14 / 3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default", "paper"])
def test_loaded_weights_are_a_function_from_a_state_to_its_logits(graph, name):
    problem = fn.pad(graph, 3)
    policy = fn.load_policy(name)(problem, 0.1)
    drawn = fn.rollout(problem, policy, KEY, 2)
    own, through = (fn.score(problem, one, drawn) for one in (policy, lambda state: policy(state)))
    np.testing.assert_allclose(through[:2], own[:2], atol=2e-3)


@pytest.mark.slow
def test_the_papers_network_trains_by_public_steps_and_is_saved(diamond, tmp_path):
    policy = fn.untrained_policy(jaxsched.ModelConfig("stepwise", layers=1, width=8), KEY)
    problem, optimiser, losses = fn.pad(diamond, 2), optax.adam(0.01), []
    step, state = jax.jit(fn.train_step, static_argnums=(1, 6)), optimiser.init(policy)
    for key in jax.random.split(KEY, 150):
        policy, state, loss = step(policy, optimiser, state, problem, 0.1, key, 32)
        losses.append(loss)
    assert np.mean(losses[-20:]) < np.mean(losses[:5]) / 2
    fn.save_policy(policy, tmp_path / "policy.npz")
    assert jax.tree.all(
        jax.tree.map(np.array_equal, fn.load_policy(tmp_path / "policy.npz"), policy)
    )


@pytest.mark.slow
def test_corrections_hold_at_the_extremes():
    options = {"num_devices": 4, "samples": 64, "corrections": 10}
    assert jaxsched.sweep(Graph({"a": 1}), 1e-9, **options).rows[0]["kl"] < 0.1
    (row,) = jaxsched.sweep(Graph({"a": 0, "b": 0}), 1, **options).rows
    assert row["log_z"] == pytest.approx(np.log(20) - 3, abs=0.2)
