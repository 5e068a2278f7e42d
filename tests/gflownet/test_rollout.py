import collections
import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsched import Graph, Hardware, ModelConfig, TrainConfig
from jaxsched.gflownet import losses, reward, rollout
from jaxsched.gflownet.layouts import choice
from jaxsched.gflownet.padded import padding
from jaxsched.gflownet.policies import modules, weights
from jaxsched.gflownet.policies.cached import observation
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.gflownet.training import trainer
from jaxsched.problem.hardware import expand
from jaxsched.runtime import buckets
from tests import oracles


def draw(policy, problem, temperature, count):
    return rollout.draw(policy, problem, temperature, jax.random.split(jax.random.key(0), count))


def random_stepwise():
    config, rng = ModelConfig("stepwise", layers=1, width=8, head_size=2), np.random.default_rng(0)
    shapes = modules.param_shapes(config)
    return Policy(config, jax.tree.map(lambda s: np.float32(rng.normal(0, 0.3, s.shape)), shapes))


@jax.jit(static_argnames="count")
def draw_and_score(policy, problem, temperature, count):
    drawn = draw(policy, problem, temperature, count)
    return dataclasses.replace(drawn, seen=None), rollout.score(policy, problem, temperature, drawn)


@pytest.mark.slow
def test_reusing_the_rollouts_scores_changes_no_value_or_gradient():
    graph = Graph({"a": 1, "b": 3, "c": 2, "d": 1}, [("a", "b"), ("a", "c")])
    policy = random_stepwise()
    config, params = policy.config, policy.params
    problem, temperature = padding.pad(graph, expand(Hardware(), 3), ops=5), jnp.float32(0.5)

    def total(params, drawn, on_policy):
        scores = rollout.score(Policy(config, params), problem, temperature, drawn, on_policy)
        return jnp.sum(jnp.square(jnp.array(scores))), scores

    @jax.jit
    def both_ways(params):
        drawn = draw(Policy(config, params), problem, temperature, 8)
        return [jax.grad(total, has_aux=True)(params, drawn, reuse) for reuse in (False, True)]

    afresh, reused = both_ways(params)
    assert afresh[1].log_backward[:, 3].any()
    chex.assert_trees_all_close(afresh, reused, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_padding_changes_no_sample(graph, layout):
    """The larger padding also takes the encoder's chunked path."""
    machine, found = expand(Hardware(latency=0.2, bandwidth=2), 3), []
    for ops, devices in ((32, 4), (288, 8)):
        problem = padding.pad(graph, machine, ops=ops, devices=devices)
        drawn, scores = draw_and_score(weights.load(), problem, np.float32(0.01), 8)
        found.append((drawn.op[:, :24], drawn.device[:, :24], drawn.makespan, np.sum(scores, -1)))
    for small, large in zip(*found, strict=True):
        np.testing.assert_allclose(small, large, rtol=1e-4, atol=1e-3)


@pytest.mark.slow
def test_ops_beyond_the_slots_are_drawn_with_the_probability_that_is_scored(layout):
    count = observation.SLOTS + 8
    wide = Graph({op: 2 - op / count for op in range(count)})
    policy = weights.load()
    flat = Policy(policy.config, jax.tree.map(np.zeros_like, policy.params))
    problem = padding.pad(wide, expand(Hardware(), 1))
    drawn, scores = draw_and_score(flat, problem, np.float32(1e6), 2000)
    np.testing.assert_allclose(np.bincount(drawn.op[:, 0]) / 2000, 1 / count, atol=0.015)
    np.testing.assert_allclose(np.exp(scores.log_forward[:, 0]), 1 / count, rtol=0.01)


@pytest.mark.slow
# `cached` starts as a greedy list scheduler, which takes a while to unlearn.
@pytest.mark.parametrize(("kind", "steps"), [("cached", 1800), ("stepwise", 1600)])
def test_a_trained_policy_samples_in_proportion_to_the_reward(kind, steps, monkeypatch):
    monkeypatch.setattr(buckets, "_FEWEST_OPS", 4)  # padding would be most of the work
    graph = Graph({"a": 1.0, "b": 0.6, "c": 0.8, "d": 1.3}, [("a", "c"), ("b", "c"), ("b", "d")])
    config = TrainConfig(
        steps=steps,
        model=ModelConfig(kind, layers=1, width=24, head_size=4, num_devices=2),
        graphs_per_step=2,
        trajectories=16,
        learning_rate=1e-2,
        min_temperature=0.15,
        max_temperature=1.0,
        mix="proxy",
        num_devices=2,
    )
    learner, _ = collections.deque(trainer.run(config, [graph], trainer.start(config)), 1).pop()
    policy = Policy(config.model, learner.params["policy"])
    problem = padding.pad(graph, expand(Hardware(), 2), ops=5)
    names = [graph.ids[index] for index in padding.numbering(graph)]
    schedules = oracles.all_schedules(graph, 2)
    speedups = np.array([graph.total_runtime / oracles.makespan(graph, s) for s in schedules])

    for temperature in np.float32([0.2, 0.8]):
        rewards = np.exp((speedups - 2) / temperature)
        drawn, scores = jax.device_get(draw_and_score(policy, problem, temperature, 50_000))
        counts = collections.Counter(
            tuple(tuple(names[op] for op in ops[devices == d]) for d in range(2))
            for ops, devices in zip(drawn.op[:, :4], drawn.device[:, :4], strict=True)
        )
        assert set(counts) <= set(schedules)
        shares = np.array([counts[schedule] for schedule in schedules]) / 50_000
        assert np.abs(shares - rewards / rewards.sum()).sum() / 2 < 0.05
        zetas = losses.zeta(scores, reward.log_reward(problem, drawn.makespan, temperature))
        assert zetas.mean() == pytest.approx(np.log(rewards.sum()), abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cached", "stepwise"])
def test_both_layouts_score_the_same_trajectories_alike(graph, kind):
    """With their gradients, and with padding, which only the dense layout steps through."""
    policy = weights.load() if kind == "cached" else random_stepwise()
    machine, temperature = expand(Hardware(0.2, 2, [1, 0.7, 1]), 3), np.float32(0.05)
    problems = [
        padding.pad(graph, machine, layout=choice.choose([graph], 32, name))
        for name in ("dense", "sparse")
    ]
    drawn = [jax.jit(draw, static_argnums=3)(policy, one, temperature, 8) for one in problems]
    chex.assert_trees_all_equal(*((one.op, one.device) for one in drawn))

    def total(policy, problem, trajectories):
        scores = rollout.score(policy, problem, temperature, trajectories)
        return jnp.mean(jnp.square(jnp.array(scores))), scores

    # Each scores what the other drew.
    gradient = jax.jit(jax.grad(total, has_aux=True))
    dense, sparse = (gradient(policy, *pair) for pair in zip(problems, drawn[::-1], strict=True))
    assert np.abs(dense[1].log_backward).max() > 0.1
    chex.assert_trees_all_close(dense, sparse, rtol=1e-3, atol=1e-4)
