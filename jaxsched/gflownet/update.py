"""One training step as a pure function: roll out, score, and apply the gradient."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsched.gflownet import rollout
from jaxsched.gflownet.padded import levels
from jaxsched.gflownet.padded.tensors import Plan, Problem
from jaxsched.gflownet.policies.interface import Params
from jaxsched.gflownet.policies.modules import initialise
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.gflownet.reward import OwnReward
from jaxsched.gflownet.sampling.construction import Trajectory
from jaxsched.gflownet.training import off_policy, optimiser
from jaxsched.gflownet.training.objectives import OBJECTIVES, Group, Recipe
from jaxsched.runtime import sharding

# Trajectories x ops x devices in a batch. Past this, its activations alone could fill a chip.
_CELLS_AT_ONCE = 2**22
# On a CPU, the default policy's small heads then stay in memory that the allocator reuses.
_LIGHT_CELLS_AT_ONCE = 2**14

Metrics = dict[str, Float[Array, ""]]


class Batch(NamedTuple):
    """The part that changes from step to step."""

    problems: Problem
    temperatures: Float[Array, "groups"]
    searched: Plan | None  # a good schedule of each problem, to train on too
    teacher: Policy | None  # draws the trajectories, if the learner does not
    seed: Int[Array, ""]
    step: Int[Array, ""]
    steps: Int[Array, ""]  # of the whole run
    peak_rates: dict[str, Float[Array, ""]]  # for each network in the parameters
    entropy_bonus: Float[Array, ""]


class Learner(NamedTuple):
    """All that a run has learned."""

    params: Params  # "policy", and "estimator" if the loss needs one
    optimiser: Any


def start(recipe: Recipe, policy: Policy, key: PRNGKeyArray) -> Learner:
    """Returns a learner that starts from `policy`."""
    params = {"policy": policy.params}
    if estimator := OBJECTIVES[recipe.loss].estimator:
        params["estimator"] = initialise(estimator, recipe.model, key)
    return Learner(params, _first_moments(recipe, params))


def update(
    learner: Learner, batch: Batch, own_reward: OwnReward | None, *, recipe: Recipe, mesh: Mesh
) -> tuple[Learner, Metrics]:
    """Trains on one batch. Its samples are spread over `mesh`, and its means span all shards."""
    objective = OBJECTIVES[recipe.loss]
    batch = batch._replace(problems=jax.vmap(levels.with_paths)(batch.problems))

    # 1. For each graph and temperature, roll out a group of trajectories.
    policy = batch.teacher or Policy(recipe.model, learner.params["policy"])
    groups = _draw(policy, batch, recipe.trajectories, mesh)
    if recipe.corrections or batch.searched is not None:
        groups = groups._replace(off_policy=_off_policy(policy, batch, own_reward, recipe))
    before = jax.vmap(functools.partial(objective.prepare, recipe, learner.params))(groups)
    groups = groups._replace(before=before)

    def epoch(learner: Learner, _: None) -> tuple[Learner, Metrics]:
        # 2. Score them, and take the gradient of each group's loss: the variance of its zetas.
        def gradient(group: Group) -> tuple[Params, Float[Array, ""]]:
            loss = functools.partial(objective.loss, recipe)
            return jax.grad(loss, has_aux=True)(
                learner.params, group._replace(own_reward=own_reward)
            )  # type: ignore[no-any-return]

        each = lax.map(gradient, groups, batch_size=_groups_at_once(groups, recipe, mesh))
        gradients, loss = jax.tree.map(lambda leaf: leaf.mean(axis=0), each)

        # 3. Descend their mean.
        metrics = {"loss": loss, "gradient_norm": optax.tree.norm(gradients)}
        return _descend(learner, gradients, batch, recipe), metrics

    learner, history = lax.scan(epoch, learner, length=objective.epochs)  # only PPO has several
    metrics = {name: values[0] for name, values in history.items()} | _outcomes(groups, own_reward)
    return sharding.replicated((learner, metrics), mesh)


@functools.partial(jax.jit, static_argnums=0)  # one compilation, and not one for each shape
def _first_moments(recipe: Recipe, params: Params) -> optax.OptState:
    return optimiser.direction(recipe).init(params)


def _descend(learner: Learner, gradients: Params, batch: Batch, recipe: Recipe) -> Learner:
    is_finite = jnp.isfinite(optax.tree.norm(gradients))
    gradients = jax.tree.map(lambda leaf: jnp.where(is_finite, leaf, 0), gradients)
    direction, moments = optimiser.direction(recipe).update(gradients, learner.optimiser)
    share = optimiser.share_of_peak_rate(recipe, batch.step, batch.steps)
    params = {
        name: optax.tree.add_scale(old, -share * batch.peak_rates[name], direction[name])
        for name, old in learner.params.items()
    }
    return Learner(params, moments)


def _groups_at_once(groups: Group, recipe: Recipe, mesh: Mesh) -> int | None:
    """Returns all of a small batch, and else None for one at a time."""
    is_light = sharding.is_cpu(mesh) and recipe.model.policy == "cached"
    cells = groups.trajectories.op.size * groups.problem.shape[1]
    is_small = cells <= (_LIGHT_CELLS_AT_ONCE if is_light else _CELLS_AT_ONCE)
    return len(groups.temperature) if is_small else None


def _outcomes(groups: Group, own_reward: OwnReward | None) -> Metrics:
    """Returns means over the batch's trajectories."""

    def of_group(group: Group) -> dict[str, Float[Array, "samples"]]:
        if own_reward is None:
            return {"speedup": group.speedup}
        log_reward = group._replace(own_reward=own_reward).log_reward()
        return {"speedup": group.speedup, "log_reward": log_reward}

    found = jax.vmap(of_group)(groups)
    return {name: jnp.mean(values, where=groups.real) for name, values in found.items()}


def _draw(policy: Policy, batch: Batch, trajectories: int, mesh: Mesh) -> Group:
    """Returns the stacked groups."""
    count, samples = len(batch.temperatures), jnp.arange(sharding.shardable(trajectories, mesh))
    keys = jax.vmap(rollout.sample_keys, (None, 0, None))(_key(batch), jnp.arange(count), samples)
    draw: Callable[..., Any] = jax.vmap(rollout.draw, (None, 0, 0, 0))
    drawn = sharding.split(lambda shared, keys: draw(*shared, keys), mesh, axis=1)(
        (policy, batch.problems, batch.temperatures), keys
    )
    real = jnp.tile(samples < trajectories, (count, 1))
    bonus = jnp.full(count, batch.entropy_bonus)
    return Group(batch.problems, batch.temperatures, drawn, keys, real, bonus)


def _off_policy(
    policy: Policy, batch: Batch, own_reward: OwnReward | None, recipe: Recipe
) -> Trajectory:
    count = len(batch.temperatures)  # which numbers a stream that no group's samples have
    keys = rollout.sample_keys(_key(batch), jnp.asarray(count), jnp.arange(count))
    each = functools.partial(
        off_policy.trajectories,
        policy,
        particles=recipe.trajectories,
        rounds=recipe.corrections,
        own_reward=own_reward,
    )
    return jax.vmap(each)(batch.problems, batch.temperatures, batch.searched, keys)


def _key(batch: Batch) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(batch.seed), batch.step)
