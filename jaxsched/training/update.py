"""One training step as a pure function: roll out, score, and apply the gradient."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsched.core import environment, sharding
from jaxsched.core.padding import Problem
from jaxsched.models import estimators, rollout
from jaxsched.models.config import ModelConfig
from jaxsched.models.interface import Params, Trajectory
from jaxsched.models.modules import Builder, bind, initialise
from jaxsched.models.policy import Policy
from jaxsched.training import losses

_ESTIMATORS: dict[str, Builder] = {
    "trajectory_balance": estimators.LogPartition,
    "ppo": estimators.Critic,
}
_PPO_EPOCHS = 3
_OPTIMISER = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam())


class Recipe(NamedTuple):
    """The part of a run's configuration that shapes the compiled step."""

    model: ModelConfig
    loss: str
    trajectories: int


class Rates(NamedTuple):
    """The part that changes from step to step."""

    learning: Float[Array, ""]
    entropy: Float[Array, ""]


class Learner(NamedTuple):
    """All that a run has learned."""

    params: Params  # "policy", and "estimator" if the loss needs one
    optimiser: Any


class Group(NamedTuple):
    """The trajectories of one problem at one temperature."""

    problem: Problem
    temperature: Float[Array, ""]
    trajectories: Trajectory
    speedup: Float[Array, "samples"]
    real: Bool[Array, "samples"]


def start(recipe: Recipe, policy: Policy, key: PRNGKeyArray) -> Learner:
    """Returns a learner that starts from `policy`."""
    params = {"policy": policy.params}
    if recipe.loss in _ESTIMATORS:
        params["estimator"] = initialise(_ESTIMATORS[recipe.loss], recipe.model, key)
    return Learner(params, jax.jit(_OPTIMISER.init)(params))


@functools.partial(jax.jit, static_argnums=(0, 1))
def update(
    recipe: Recipe,
    mesh: Mesh,
    learner: Learner,
    problems: Problem,
    temperatures: Float[Array, "groups"],
    seed: Int[Array, "2"],
    rates: Rates,
) -> tuple[Learner, dict[str, Float[Array, ""]]]:
    """Trains on one batch. Its samples are spread over `mesh`, and its means span all shards."""
    samples = jnp.tile(
        jnp.arange(sharding.shardable(recipe.trajectories, mesh)), (len(temperatures), 1)
    )
    key = jax.random.fold_in(jax.random.key(seed[0]), seed[1])
    keys = rollout.sample_keys(key, jnp.arange(len(temperatures)), samples)
    policy = Policy(recipe.model, learner.params["policy"])
    trajectories = rollout.rollouts(policy, problems, temperatures, keys, mesh)
    speedup = jax.vmap(environment.speedup)(problems.costs, trajectories.makespan)
    real = samples < recipe.trajectories
    groups = Group(problems, temperatures, trajectories, speedup, real)

    group_loss: Callable[..., tuple[Array, Array]]
    if recipe.loss == "ppo":
        before = jax.vmap(functools.partial(_ppo_baseline, recipe, learner.params))(groups)
        group_loss = functools.partial(_ppo_loss, recipe, rates.entropy)
    else:
        before, group_loss = None, functools.partial(_flow_loss, recipe)

    def batch_loss(params: Params) -> tuple[Float[Array, ""], Float[Array, ""]]:
        weighted, plain = jax.vmap(group_loss, (None, 0, 0))(params, groups, before)
        return jnp.mean(weighted), jnp.mean(plain)

    def descend(learner: Learner, _: None) -> tuple[Learner, dict[str, Float[Array, ""]]]:
        gradients, loss = jax.grad(batch_loss, has_aux=True)(learner.params)
        norm = optax.tree.norm(gradients)
        gradients = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(norm), leaf, 0), gradients)
        direction, optimiser = _OPTIMISER.update(gradients, learner.optimiser)
        params = optax.tree.add_scale(learner.params, -rates.learning, direction)
        return Learner(params, optimiser), {"loss": loss, "gradient_norm": norm}

    epochs = _PPO_EPOCHS if recipe.loss == "ppo" else 1
    learner, history = lax.scan(descend, learner, length=epochs)
    metrics = {name: values[0] for name, values in history.items()}
    metrics["speedup"] = jnp.mean(speedup, where=real)
    return sharding.replicated((learner, metrics), mesh)


def _flow_loss(recipe: Recipe, params: Params, group: Group, _: None) -> tuple[Array, Array]:
    problem, temperature, trajectories, speedup, real = group
    policy = Policy(recipe.model, params["policy"])
    scores = rollout.score(policy, problem, temperature, trajectories, on_policy=True)
    if recipe.loss == "variance":
        zetas = losses.zeta(scores, speedup, jnp.mean(speedup, where=real), temperature)
        loss = losses.variance(zetas, real)
    else:
        zetas = losses.zeta(scores, speedup, problem.costs.num_devices, temperature)
        estimator = bind(estimators.LogPartition, recipe.model, params["estimator"])
        loss = losses.trajectory_balance(zetas, estimator(problem, temperature), real)
    return losses.balanced(loss), loss


def _actor_critic(recipe: Recipe, params: Params, group: Group) -> tuple[Any, Array]:
    inputs = group.problem, group.temperature, group.trajectories
    critic = bind(estimators.Critic, recipe.model, params["estimator"])
    return rollout.score(Policy(recipe.model, params["policy"]), *inputs), critic(*inputs)


def _ppo_baseline(recipe: Recipe, params: Params, group: Group) -> tuple[Array, Array]:
    scores, values = _actor_critic(recipe, params, group)
    taken = environment.op_mask(group.problem.graph)
    return scores.log_forward, losses.advantages(values, group.speedup, taken) / group.temperature


def _ppo_loss(
    recipe: Recipe, entropy_bonus: Array, params: Params, group: Group, before: tuple[Array, Array]
) -> tuple[Array, Array]:
    old_log_forward, advantage = before
    scores, values = _actor_critic(recipe, params, group)
    counted = group.real[:, None] & environment.op_mask(group.problem.graph)
    loss = (
        losses.clipped_surrogate(scores.log_forward - old_log_forward, advantage, counted)
        + jnp.mean(jnp.square(values - group.speedup[:, None]), where=counted)
        - entropy_bonus * jnp.mean(scores.entropy, where=counted)
    )
    return loss, loss
