"""What the cached policy sees of the queues at devices, where ops are confined to some.

These are the terms of dispatching rules for job shops, such as the work in the next queue.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsched.env.environment import State
from jaxsched.env.levels import Levels
from jaxsched.env.tensors import Problem
from jaxsched.models.cached.constraint_features import Choice, backlogs
from jaxsched.models.cached.features import OpFeatures, squash


def of_ops(
    problem: Problem,
    state: State,
    features: OpFeatures,
    choice: Choice,
    offered: Bool[Array, "slots"],
    downstream: Levels,
    bound: Float[Array, ""],
) -> OpFeatures:
    """Adds to `features`. An op's rivals are the others on offer for its device."""
    assert problem.graph.device_runtimes is not None
    layout, backlog = problem.graph.layout, backlogs(problem, state)
    tables = problem.runtime, downstream.path, downstream.critical_edge.neighbour
    runtime, path, successor = layout.take_each(tables, choice.op)
    onward = (path > runtime)[:, None] * layout.take(problem.graph.device_runtimes.share, successor)
    queued = jnp.sum((offered * runtime)[:, None] * choice.device, axis=0)
    free = problem.device_mask * state.clock + queued
    wait = jnp.sum(onward * (free - choice.finish[:, None]), axis=1)

    device = jnp.argmax(choice.device, axis=1)
    is_rival = offered & (device[:, None] == device) & (choice.op[:, None] != choice.op)
    held_up = jnp.sum(jnp.maximum(choice.finish[:, None] - choice.start, 0), 1, where=is_rival)
    first_finish = jnp.min(jnp.where(is_rival, choice.finish, choice.finish[:, None]), axis=1)
    longest = jnp.max(is_rival * path, axis=1)
    return features._replace(
        successor_wait=squash(jnp.maximum(wait, 0)),
        successor_idle=squash(jnp.maximum(-wait, 0)),
        successor_backlog=squash(jnp.sum(onward * (backlog - jnp.max(backlog)), axis=1)) / 2,
        local_finish=squash(choice.finish - first_finish),
        rivals_wait=squash(held_up),
        rivals_overrun=squash(jnp.where(longest > 0, choice.finish + longest - bound, 0)),
    )
