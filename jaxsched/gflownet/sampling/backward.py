"""Backward rollouts: other orders in which the same schedules could have been built."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsched.gflownet import environment, rollout
from jaxsched.gflownet.layouts.arithmetic import Arithmetic
from jaxsched.gflownet.padded import tensors
from jaxsched.gflownet.padded.tensors import Plan, Problem
from jaxsched.gflownet.policies.interface import BoundNetwork
from jaxsched.gflownet.sampling import categorical
from jaxsched.gflownet.sampling.construction import Trajectory


def unroll(
    problem: Problem, policy: BoundNetwork, trajectories: Trajectory, keys: PRNGKeyArray
) -> Trajectory:
    """Takes each schedule apart by the backward policy, and returns those steps going forwards."""
    numbers = rollout.uniforms(problem.shape[0], keys).op
    return jax.vmap(lambda one, own: _take_apart(problem, policy, one, own))(trajectories, numbers)


def _take_apart(
    problem: Problem, policy: BoundNetwork, trajectory: Trajectory, uniforms: Float[Array, "steps"]
) -> Trajectory:
    take, steps = problem.graph.layout.take, jnp.arange(problem.shape[0], dtype=jnp.int32)
    step_of = tensors.steps_of(problem, trajectory.op)
    device_of = tensors.devices_of(problem, Plan(trajectory.op, trajectory.device))

    def remove(is_kept: Bool[Array, "steps"], time: Int[Array, ""]) -> tuple[Array, Array]:
        kept_at = jnp.where(take(is_kept, step_of), step_of, -1)
        is_last = environment.blocking_step(problem, kept_at, device_of) == len(steps)
        logits = policy.network.removal_logits(problem, policy.context, trajectory, is_kept)
        removable = is_last & (kept_at >= 0)
        op, _ = categorical.draw(Arithmetic(), logits, removable, take(uniforms, time))
        step = jnp.where(time < problem.num_ops, take(step_of, op), time)
        return is_kept & (steps != step), step

    _, order = lax.scan(remove, problem.op_mask, steps, reverse=True)
    columns = (take(part, order) for part in (trajectory.op, trajectory.device, trajectory.start))
    op, device, start = columns
    return Trajectory(op, device, start, trajectory.makespan)
