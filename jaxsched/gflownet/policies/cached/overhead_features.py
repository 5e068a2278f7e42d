"""What the cached policy sees of the overhead of hand-offs, at each step."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsched.gflownet import environment
from jaxsched.gflownet.environment import Placements, State
from jaxsched.gflownet.padded import cost_rule, levels
from jaxsched.gflownet.padded.cost_rule import NEVER
from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.policies.cached.features import (
    DeviceFeatures,
    OpFeatures,
    noticeable,
    squash,
)


def of_ops(
    problem: Problem, state: State, features: OpFeatures, offered: Bool[Array, "slots"]
) -> tuple[OpFeatures, Float[Array, "devices"]]:
    """Adds to `features`, for a problem of the ops in the slots alone.

    Also returns the overhead that all those `offered` would save by running on each device.
    """
    layout, options = problem.graph.layout, environment.placements(problem, state)
    finish, excess = layout.fence(options.finish), _excess(problem, options)
    soonest = layout.min(finish)
    there = layout.min(jnp.where(finish <= soonest[:, None], excess, NEVER))
    locally = layout.min(jnp.where(excess > 0, NEVER, finish))
    awaited = layout.sum(jnp.where(offered[:, None], _saved(problem, excess), 0), axis=0)
    return features._replace(overhead=squash(there), local_wait=squash(locally - soonest)), awaited


def of_devices(
    problem: Problem,
    state: State,
    features: DeviceFeatures,
    op: Int[Array, ""],
    ahead: levels.Levels,
    awaited: Float[Array, "devices"],
) -> DeviceFeatures:
    """Adds to `features`. `ahead` is what follows `op`, and `awaited` is from `of_ops`."""
    ops = jnp.stack([op, ahead.critical_edge.neighbour, ahead.join_edge.neighbour])
    options = environment.placements(*environment.focus(problem, state, ops))
    own, critical, join = _excess(problem, options)
    return features._replace(
        overhead=squash(own),
        hands_off=noticeable(own),
        critical_successor_overhead=squash((ahead.critical_edge.transfer > 0) * critical),
        join_successor_overhead=squash((ahead.join_edge.transfer > 0) * join),
        awaited=squash(awaited - _saved(problem, own)),
    )


def _excess(problem: Problem, options: Placements) -> Float[Array, "ops devices"]:
    """Returns the overhead that each op has so far on each device, over its least on any."""
    layout = problem.graph.layout
    overhead = layout.fence(cost_rule.overhead(problem, options.inputs))
    least = layout.min(jnp.where(options.allowed, overhead, NEVER))
    return layout.fence(jnp.maximum(overhead - least[:, None], 0))


def _saved(problem: Problem, excess: Float[Array, "... devices"]) -> Float[Array, "... devices"]:
    """Returns how much less overhead an op has on each device than on its worst."""
    return problem.graph.layout.max(excess)[..., None] - excess
