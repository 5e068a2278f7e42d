"""What the cached policy sees of the overhead of hand-offs, at each step."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsched.env import cost_rule, environment, levels
from jaxsched.env.cost_rule import NEVER
from jaxsched.env.environment import State
from jaxsched.env.tensors import Problem
from jaxsched.models.cached.features import DeviceFeatures, OpFeatures, noticeable, squash


def of_ops(
    problem: Problem, state: State, features: OpFeatures, op: Int[Array, "slots"]
) -> OpFeatures:
    """Adds to `features`."""
    options, excess = environment.placements(problem, state, op), _excess(problem, state, op)
    soonest = jnp.min(options.finish, axis=1)
    there = jnp.min(jnp.where(options.finish <= soonest[:, None], excess, NEVER), axis=1)
    locally = jnp.min(jnp.where(excess > 0, NEVER, options.finish), axis=1)
    return features._replace(overhead=squash(there), local_wait=squash(locally - soonest))


def of_devices(
    problem: Problem,
    state: State,
    features: DeviceFeatures,
    op: Int[Array, ""],
    ahead: levels.Levels,
    rivals: tuple[Int[Array, "slots"], Bool[Array, "slots"]],
) -> DeviceFeatures:
    """Adds to `features`. `ahead` is what follows `op`, and `rivals` are the ops on offer."""

    def onward(edge: levels.KeyEdge) -> Float[Array, "devices"]:
        return squash((edge.transfer > 0) * _excess(problem, state, edge.neighbour))

    own, theirs = _excess(problem, state, op), _excess(problem, state, rivals[0])
    saved = jnp.max(theirs, axis=1, keepdims=True) - theirs
    return features._replace(
        overhead=squash(own),
        hands_off=noticeable(own),
        critical_successor_overhead=onward(ahead.critical_edge),
        join_successor_overhead=onward(ahead.join_edge),
        awaited=squash(jnp.sum(saved, axis=0, where=(rivals[1] & (rivals[0] != op))[:, None])),
    )


def _excess(problem: Problem, state: State, op: Int[Array, "..."]) -> Float[Array, "... devices"]:
    """Returns the overhead that `op` has so far on each device, over its least on any."""
    options = environment.placements(problem, state, op)
    overhead = cost_rule.overhead(problem, options.inputs)
    least = jnp.min(jnp.where(options.allowed, overhead, NEVER), axis=-1, keepdims=True)
    return jnp.maximum(overhead - least, 0)
