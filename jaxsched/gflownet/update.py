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
from jaxsched.gflownet.padded.tensors import Plan, Problem
from jaxsched.gflownet.policies.interface import Params
from jaxsched.gflownet.policies.modules import initialise
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.gflownet.sampling.construction import Trajectory
from jaxsched.gflownet.training import off_policy
from jaxsched.gflownet.training.objectives import OBJECTIVES, Group, Loss, Recipe
from jaxsched.runtime import sharding

_LARGEST_GRADIENT = 1.0  # one cold batch can otherwise undo much training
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
    learning_rates: dict[str, Float[Array, ""]]  # for each network in the parameters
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
    return Learner(params, jax.jit(_optimiser(recipe).init)(params))


@functools.partial(jax.jit, static_argnames=("recipe", "mesh"))
def update(
    learner: Learner, batch: Batch, *, recipe: Recipe, mesh: Mesh
) -> tuple[Learner, Metrics]:
    """Trains on one batch. Its samples are spread over `mesh`, and its means span all shards."""
    objective = OBJECTIVES[recipe.loss]
    policy = batch.teacher or Policy(recipe.model, learner.params["policy"])
    groups = _draw(policy, batch, recipe.trajectories, mesh)
    if recipe.corrections or batch.searched is not None:
        groups = groups._replace(off_policy=_off_policy(policy, batch, recipe))
    prepare = functools.partial(objective.prepare, recipe, learner.params)
    groups = groups._replace(before=jax.vmap(prepare)(groups))
    is_light = sharding.is_cpu(mesh) and recipe.model.policy == "cached"
    most_cells = _LIGHT_CELLS_AT_ONCE if is_light else _CELLS_AT_ONCE

    def batch_loss(params: Params) -> tuple[Float[Array, ""], Float[Array, ""]]:
        loss = _map_groups(functools.partial(objective.loss, recipe, params), groups, most_cells)
        return jnp.mean(loss.weighted), jnp.mean(loss.plain)

    def descend(learner: Learner, _: None) -> tuple[Learner, Metrics]:
        gradients, loss = jax.grad(batch_loss, has_aux=True)(learner.params)
        norm = optax.tree.norm(gradients)
        gradients = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(norm), leaf, 0), gradients)
        direction, optimiser = _optimiser(recipe).update(gradients, learner.optimiser)
        params = {
            name: optax.tree.add_scale(old, -batch.learning_rates[name], direction[name])
            for name, old in learner.params.items()
        }
        return Learner(params, optimiser), {"loss": loss, "gradient_norm": norm}

    learner, history = lax.scan(descend, learner, length=objective.epochs)
    metrics = {name: values[0] for name, values in history.items()}
    metrics["speedup"] = jnp.mean(jax.vmap(lambda group: group.speedup)(groups), where=groups.real)
    return sharding.replicated((learner, metrics), mesh)


@functools.cache  # so that `jit` knows its functions again
def _optimiser(recipe: Recipe) -> optax.GradientTransformation:
    clip = optax.identity() if recipe.as_published else optax.clip_by_global_norm(_LARGEST_GRADIENT)
    return optax.chain(clip, optax.scale_by_adam())


def _map_groups(loss: Callable[[Group], Loss], groups: Group, most_cells: int) -> Loss:
    """Takes a large batch a group at a time, and recomputes each in the backward pass."""
    if groups.trajectories.op.size * groups.problem.shape[1] <= most_cells:
        return jax.vmap(loss)(groups)
    return lax.map(jax.checkpoint(loss), groups)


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


def _off_policy(policy: Policy, batch: Batch, recipe: Recipe) -> Trajectory:
    count = len(batch.temperatures)  # which numbers a stream that no group's samples have
    keys = rollout.sample_keys(_key(batch), jnp.asarray(count), jnp.arange(count))
    each = functools.partial(
        off_policy.trajectories, policy, particles=recipe.trajectories, rounds=recipe.corrections
    )
    return jax.vmap(each)(batch.problems, batch.temperatures, batch.searched, keys)


def _key(batch: Batch) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(batch.seed), batch.step)
