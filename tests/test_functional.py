import collections
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import jaxsched
from jaxsched import Graph, InputError, ModelConfig
from jaxsched import functional as fn
from jaxsched.gflownet import rollout
from tests import oracles
from tests.helpers import SLOW_LINKS


def uniform(state):
    return jnp.zeros(state.arrival.shape), jnp.zeros(state.device.shape)


@pytest.mark.slow
def test_a_uniform_policy_estimates_the_number_of_schedules(diamond, layout):
    """With a reward of 1, the mean of exp(zeta) is Z for any policy, if both masks are right."""
    problem = fn.pad(diamond, 2, hardware=SLOW_LINKS, ops=6)
    drawn = fn.rollout(problem, uniform, jax.random.key(0), 4000)
    zetas = fn.zeta(fn.score(problem, uniform, drawn), jnp.zeros(4000))
    everything = oracles.all_schedules(diamond, 2)
    assert jnp.exp(zetas).mean() == pytest.approx(len(everything), rel=0.03)

    schedules = fn.to_schedules(diamond, drawn, 2, hardware=SLOW_LINKS)
    assert set(collections.Counter(tuple(map(tuple, s.devices)) for s in schedules)) == set(
        everything
    )
    true = np.array([oracles.makespan(diamond, s.devices, SLOW_LINKS) for s in schedules[:50]])
    expected = (diamond.total_runtime / true - 2) / 0.1
    np.testing.assert_allclose(
        fn.log_reward(problem, drawn.makespan[:50], 0.1), expected, rtol=1e-5
    )


@pytest.mark.parametrize("x64", [False, True])
def test_a_stack_of_graphs_runs_under_jit_and_vmap(diamond, graph, layout, x64):
    def draw(problem, key):
        drawn = fn.rollout(problem, uniform, key, 3)
        return drawn, fn.score(problem, uniform, drawn)

    with jax.enable_x64(x64):
        problems = fn.pad([diamond, graph], 3)
        drawn, scores = jax.jit(jax.vmap(draw))(problems, jax.random.split(jax.random.key(0)))
    assert problems.shape == (24, 3)
    assert not scores.log_forward[0, :, 4:].any()
    for index, one in enumerate((diamond, graph)):
        own = jax.tree.map(lambda leaf, index=index: leaf[index], drawn)
        true = [oracles.makespan(one, s.devices) for s in fn.to_schedules(one, own, 3)]
        np.testing.assert_allclose(own.makespan * one.runtimes.mean(), true, rtol=1e-5)


def test_wrong_shapes_are_caught_at_the_door(diamond):
    problem, other, key = fn.pad(diamond, 2), fn.pad(diamond, 3), jax.random.key(0)
    state = fn.reset(problem)
    encoder = fn.Topoformer(ModelConfig(layers=1), features=2, conditions=1, rngs=nnx.Rngs(0))
    for mistake in (
        lambda: fn.reset(fn.pad([diamond, diamond], 2)),
        lambda: fn.step(other, state, 0, 0),
        lambda: fn.step(problem, state, jnp.array([0]), 0),
        lambda: fn.step(problem, state, 0.0, 0),
        lambda: fn.forward_mask(other, state),
        lambda: fn.backward_mask(other, state),
        lambda: fn.makespan(other, state),
        lambda: fn.log_reward(problem, jnp.ones(3), jnp.ones(3)),
        lambda: fn.rollout(problem, lambda _: (jnp.zeros((2, 4)), jnp.zeros(4)), key, 1),
        lambda: fn.score(fn.pad(diamond, 2, ops=5), uniform, fn.rollout(problem, uniform, key, 1)),
        lambda: fn.zeta(fn.Scores(*jnp.zeros((3, 2, 4))), jnp.zeros((2, 1))),
        lambda: fn.variance_loss(jnp.zeros((2, 3))),
        lambda: encoder(jnp.zeros((4, 3)), problem.relations, encoder.condition(jnp.zeros(1))),
    ):
        with pytest.raises(AssertionError, match="Chex"):
            mistake()


def test_bad_arguments_are_named(diamond):
    drawn = fn.rollout(fn.pad(diamond, 4), uniform, jax.random.key(0), 20)
    for message, mistake in {
        "graph must be": lambda: fn.pad("graph.json"),
        "one or more": lambda: fn.pad([]),
        "ops must be a whole number from 4": lambda: fn.pad(diamond, ops=3),
        "layout must be": lambda: fn.pad(diamond, layout="thick"),
        "num_devices=2": lambda: fn.to_schedules(diamond, drawn, 2),
        "graph of 5 ops": lambda: fn.to_schedules(Graph(dict.fromkeys(range(5), 1)), drawn),
    }.items():
        with pytest.raises(InputError, match=message):
            mistake()


def test_corrections_turn_a_lopsided_policy_into_the_rewards_distribution():
    graph = Graph({"a": 1, "b": 2, "c": 3}, [("a", "c")])
    problem, schedules = fn.pad(graph, 2), oracles.all_schedules(graph, 2)
    rewards = np.exp([-oracles.makespan(graph, chains) / 2 for chains in schedules])

    def skewed(state):
        return jnp.array([[1.5, 0], [0, 0], [0, -1]]), jnp.array([0.0, 1, 0])

    found = jax.jit(lambda key: fn.correct(problem, skewed, lambda t: -t.makespan, key, 4096, 20))(
        jax.random.key(0)
    )
    drawn = [
        tuple(map(tuple, one.devices)) for one in fn.to_schedules(graph, found.trajectories, 2)
    ]
    shares = [drawn.count(chains) / len(drawn) for chains in schedules]
    np.testing.assert_allclose(shares, rewards / rewards.sum(), atol=0.025)
    assert found.log_z == pytest.approx(np.log(rewards.sum()), abs=0.05) and found.kl > 0.3


def lopsided(state):
    return jnp.zeros(state.arrival.shape), jnp.arange(len(state.start)) * state.clock.max() / 4


@pytest.mark.slow
@pytest.mark.parametrize("name", [None, "default", "paper"])
def test_backward_rollouts_come_as_often_as_they_are_scored(name, layout):
    graph = Graph({"a": 1, "b": 2, "c": 3, "d": 1}, [("a", "c")])
    problem, lists = fn.pad(graph, 3, ops=6), [["a", "d"], ["b"], ["c"]]
    policy = fn.load_policy(name)(problem, 1.0) if name else lopsided
    given = fn.from_schedules(problem, graph, [lists] * 4000)
    drawn = jax.jit(lambda: fn.backward_rollout(problem, policy, given, jax.random.key(0)))()
    assert all(one.devices == lists for one in fn.to_schedules(graph, drawn, 3)[:50])
    _, first, counts = np.unique(drawn.op, axis=0, return_index=True, return_counts=True)
    distinct = jax.tree.map(lambda leaf: leaf[first], drawn)
    scores = jax.jit(lambda: fn.score(problem, policy, distinct))()
    assert len(counts) > 3
    np.testing.assert_allclose(counts / 4000, np.exp(scores.log_backward.sum(axis=1)), atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("ops", [6, 24])
def test_the_shipped_policy_scores_bare_trajectories_as_it_scores_its_own(ops):
    problem, shipped = fn.pad(Graph({op: 1 + op % 5 for op in range(ops)}), 2), fn.load_policy()

    @jax.jit
    def both():
        drawn = rollout.draw(
            shipped, problem, jnp.float32(1), jax.random.split(jax.random.key(0), 16)
        )
        bare = dataclasses.replace(drawn, seen=None)
        return [fn.score(problem, shipped(problem, 1.0), one).log_forward for one in (drawn, bare)]

    own, replayed = both()
    np.testing.assert_allclose(replayed[:, -16:], own[:, -16:], atol=1e-4)
    np.testing.assert_allclose(replayed.sum(axis=1), own.sum(axis=1), rtol=0.02)


@pytest.mark.parametrize(
    ("lists", "complaint"),
    [
        ([["a"], []], "holds op 'b' 0 times"),
        ([["a"], ["b"]], "cannot run"),
        ([["b"], [], ["a"]], "cannot run"),
    ],
)
def test_a_schedule_of_another_problem_is_refused(lists, complaint):
    graph = Graph({"a": 1, "b": {0: 1}})
    with pytest.raises(InputError, match=rf"schedules\[0\].*{complaint}"):
        fn.from_schedules(fn.pad(graph, 2), graph, [lists])


def test_schedule_and_sweep_take_ones_own_policy_as_it_is_now(diamond):
    def favouring(problem, temperature):
        forward = (jnp.arange(problem.shape[1]) == favourite) / temperature
        return lambda state: (jnp.broadcast_to(forward, problem.shape), state.start * 0)

    for favourite in (0, 1):
        options = {"sampler": "gflownet", "temperature": 0.01, "samples": 8}
        best = jaxsched.schedule(diamond, 2, policy=favouring, **options).best
        assert len(best.devices[favourite]) == 4
    cold, hot = jaxsched.sweep(
        diamond, [0.01, 100], num_devices=2, samples=32, policy=favouring
    ).rows
    assert cold["best"] == pytest.approx(1) and hot["best"] == pytest.approx(7 / 5)
    for clash in ({"checkpoint": "paper"}, {"sampler": "list"}):
        with pytest.raises(InputError, match="policy"):
            jaxsched.schedule(diamond, policy=favouring, **clash)
    with pytest.raises(InputError, match="temperature needs the sampler"):
        jaxsched.schedule(diamond, 1, sampler=lambda *_: [[list("abcd")]], temperature=1)
