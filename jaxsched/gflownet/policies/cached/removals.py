"""What the cached policy's backward head sees: each device's last op, after each step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsched.gflownet import environment
from jaxsched.gflownet.padded import cost_rule, levels, tensors
from jaxsched.gflownet.padded.cost_rule import NEVER
from jaxsched.gflownet.padded.tensors import Plan, Problem
from jaxsched.gflownet.policies.cached.features import RemovalFeatures, squash, stacked
from jaxsched.gflownet.sampling.construction import Trajectory


class Removals(NamedTuple):
    """Each device's last op after each step."""

    op: Int[Array, "steps devices"]
    removable: Bool[Array, "steps devices"]
    features: Float[Array, "steps devices features"]


def observe_removals(
    problem: Problem, downstream: levels.Levels, trajectory: Trajectory
) -> Removals:
    """Returns what the backward policy may choose from after each step."""
    plan = Plan(trajectory.op, trajectory.device)
    time = jnp.arange(len(plan.order), dtype=jnp.int32)[:, None]
    used = plan.device[:, None] == jnp.arange(problem.shape[1])
    last_step = lax.associative_scan(jnp.maximum, jnp.where(used, time, -1))
    step_of = tensors.steps_of(problem, plan.order)
    return _removals(problem, downstream, trajectory, step_of, last_step, time)


def observe_removal(
    problem: Problem,
    downstream: levels.Levels,
    trajectory: Trajectory,
    is_kept: Bool[Array, "steps"],
) -> Removals:
    """Returns what the backward policy sees of the kept steps, as one row."""
    time = jnp.arange(len(is_kept), dtype=jnp.int32)[:, None]
    used = is_kept[:, None] & (trajectory.device[:, None] == jnp.arange(problem.shape[1]))
    last_step = jnp.max(jnp.where(used, time, -1), axis=0, keepdims=True)
    step_of = tensors.steps_of(problem, trajectory.op)
    step_of = jnp.where(problem.graph.layout.take(is_kept, step_of), step_of, -1)
    return _removals(problem, downstream, trajectory, step_of, last_step, time[-1:])


def _removals(
    problem: Problem,
    downstream: levels.Levels,
    trajectory: Trajectory,
    step_of: Int[Array, "ops"],
    last_step: Int[Array, "rows devices"],
    time: Int[Array, "rows 1"],
) -> Removals:
    """A device's `last_step` can be undone unless an op that waits for it was added by `time`."""
    take, plan = problem.graph.layout.take, Plan(trajectory.op, trajectory.device)
    occupied, last_step = last_step >= 0, jnp.maximum(last_step, 0)
    op, start = take(plan.order, last_step), take(trajectory.start, last_step)
    blocked_at = environment.blocking_step(problem, step_of, tensors.devices_of(problem, plan))
    removable = occupied & (take(blocked_at, op) > time)
    features = RemovalFeatures(
        start=start,
        finish=start + take(cost_rule.duration(problem, *plan), last_step),
        short_path_with_transfers=-take(downstream.path_with_transfers, op),
        short_path=-take(downstream.path, op),
    )
    values = stacked(features)
    latest = jnp.max(jnp.where(removable[..., None], values, -NEVER), axis=1, keepdims=True)
    return Removals(op, removable, squash(values - latest))
