import dataclasses
import functools

import jax
import numpy as np
import pytest

from jaxsched import Graph, Hardware, InputError, ModelConfig, TrainConfig
from jaxsched.gflownet import reward, rollout
from jaxsched.gflownet.padded import padding
from jaxsched.gflownet.padded.tensors import Plan
from jaxsched.gflownet.policies import weights
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.gflownet.training import batches, objectives, off_policy, trainer
from jaxsched.problem.hardware import expand
from jaxsched.runtime import trees
from jaxsched.solvers.local_search.for_training import improved_list_schedule

# List scheduling takes 7 on two devices, and the best is 3 + 3 beside 2 + 2 + 2.
UNEVEN = Graph(enumerate([3, 3, 2, 2, 2]))
CONFIG = TrainConfig(
    model=ModelConfig(layers=1, width=4, head_size=1),
    graphs_per_step=1,
    trajectories=8,
    mix="proxy",
    num_devices=2,
    local_search=200,
)


def device_lists(graph, order, device):
    steps = list(zip(padding.numbering(graph)[order[: graph.num_ops]], device, strict=False))
    return [[int(op) for op, where in steps if where == number] for number in range(2)]


def test_local_search_gives_each_problem_a_better_schedule_than_list_scheduling():
    searched = batches.make_batch(CONFIG, [UNEVEN], 0, improve=improved_list_schedule).searched
    assert sorted(map(sorted, device_lists(UNEVEN, *trees.rows(searched, 0)))) == [
        [0, 1],
        [2, 3, 4],
    ]
    assert sorted(searched.order[0]) == list(range(searched.order.shape[1]))


@pytest.mark.slow
def test_they_end_in_the_searched_schedule_and_in_a_corrected_one(layout):
    problem = padding.pad(UNEVEN, expand(Hardware(), 2))
    steps = np.arange(problem.shape[0], dtype=np.int32)
    searched = Plan(steps, np.int32((steps < 4) * (steps % 2)))
    each = functools.partial(off_policy.trajectories, particles=32, rounds=10)
    untrained, keys = (
        Policy.untrained(CONFIG.model, jax.random.key(0)),
        jax.random.split(jax.random.key(0), 16),
    )
    found = jax.jit(jax.vmap(each, (None, None, None, None, 0)))(
        untrained, problem, 0.03, searched, keys
    )
    ops, devices = np.asarray(found.op[:, 1]), np.asarray(found.device[:, 1])
    for one in zip(ops, devices, strict=True):
        assert device_lists(UNEVEN, *one) == device_lists(UNEVEN, *searched)
    assert len(np.unique(ops, axis=0)) > 1
    # The next best speedup has e^-9.5 times the reward.
    np.testing.assert_allclose(reward.speedup(problem, found.makespan[:, 0]), 2, rtol=1e-5)


def test_padding_devices_do_not_count_against_a_stepwise_policys_limit():
    model = ModelConfig("stepwise", layers=1, width=4, head_size=1, num_devices=2)
    policy = jax.eval_shape(functools.partial(Policy.untrained, model), jax.random.key(0))
    problem = padding.pad(UNEVEN, expand(Hardware(), 2))
    each = functools.partial(off_policy.trajectories, particles=2, rounds=1)
    found = jax.eval_shape(each, policy, problem, 0.03, None, jax.random.key(0))
    assert problem.shape[1] > 2 and found.op.shape == (1, problem.shape[0])


@pytest.mark.slow
def test_the_loss_is_its_formula_and_skips_what_the_policy_cannot_build():
    policy, problem = weights.load(), padding.pad(UNEVEN, expand(Hardware(), 2))
    recipe = objectives.Recipe(policy.config, "variance", 8, False, True, 0)
    keys, temperature = jax.random.split(jax.random.key(0), 11), np.float32(0.5)
    drawn = jax.jit(rollout.draw)(policy, problem, temperature, keys)
    own, others = trees.rows(drawn, slice(8)), trees.rows(drawn, slice(8, None))
    # The last of the others goes to a device that is only padding.
    others = dataclasses.replace(
        others, device=jax.numpy.asarray(others.device).at[2, 0].set(3), seen=None
    )
    group = objectives.Group(problem, temperature, own, keys[:8], np.ones(8, bool), 0.0)
    loss = jax.jit(functools.partial(objectives.OBJECTIVES["variance"].loss, recipe))(
        {"policy": policy.params}, group._replace(off_policy=others)
    )
    scores = jax.jit(rollout.score)(policy, problem, temperature, drawn)
    forward, backward = np.sum(scores.log_forward, 1), np.sum(scores.log_backward, 1)
    zeta = np.asarray(5 / drawn.makespan / temperature + backward - forward)
    variance, errors = zeta[:8].var(), np.abs(zeta[8:10] - zeta[:8].mean())
    on = (variance - 2 * backward[:8].mean()) / (1 + variance**0.5)
    off = np.sum(errors**2 / (1 + errors)) / 3
    assert loss.plain == pytest.approx(variance, rel=1e-4)
    assert loss.weighted - on == pytest.approx(0.05 * off, rel=1e-2)


@pytest.mark.slow
def test_by_likelihood_the_backward_policy_does_not_feel_the_reward():
    policy, problem = weights.load(), padding.pad(UNEVEN, expand(Hardware(), 2))
    recipe = objectives.Recipe(policy.config, "variance", 8, True, True, 0)
    keys, temperature = jax.random.split(jax.random.key(0), 8), np.float32(0.5)
    drawn = jax.jit(rollout.draw)(policy, problem, temperature, keys)

    @jax.jit
    @jax.grad
    def gradient(heads, makespan):
        trajectories = dataclasses.replace(drawn, makespan=makespan)
        group = objectives.Group(problem, temperature, trajectories, keys, np.ones(8, bool), 0.0)
        params = {"policy": policy.params | heads}
        return objectives.OBJECTIVES["variance"].loss(recipe, params, group).weighted

    heads = {name: policy.params[name] for name in ("removal_bias", "device_bias")}
    one, other = (gradient(heads, drawn.makespan + shift) for shift in (0, np.arange(8.0)))
    backward, forward = ([g[name]["bias"] for g in (one, other)] for name in heads)
    assert np.abs(backward[0]).max() > 0 and not np.allclose(*forward, rtol=0.01)
    np.testing.assert_allclose(*backward, rtol=1e-5)


@pytest.mark.slow
def test_a_searched_schedule_is_learned_where_the_policy_never_draws_it():
    """It is so cold that the policy's samples all have list scheduling's makespan."""
    cold = {"min_temperature": 1e-4, "max_temperature": 1e-4, "learning_rate": 0.02}
    config = dataclasses.replace(CONFIG, steps=80, backward_likelihood=True, **cold)
    speedups = [
        m["speedup"]
        for _, m in trainer.run(
            config, [UNEVEN], trainer.start(config), improve=improved_list_schedule
        )
    ]
    assert speedups[0] == pytest.approx(12 / 7)
    assert np.mean(speedups[-10:]) > 1.9


@pytest.mark.parametrize(
    "option", [{"corrections": 1}, {"local_search": 1}, {"backward_likelihood": True}]
)
def test_only_a_gflownets_losses_take_them(option):
    with pytest.raises(InputError, match="needs loss=variance or trajectory_balance"):
        TrainConfig(loss="ppo", **option)
