"""What the cached policy sees of the queues at devices, where ops are confined to some.

These are the terms of dispatching rules for job shops, such as the work in the next queue.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsched.gflownet.environment import State
from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.policies.cached.constraint_features import Choice, backlogs
from jaxsched.gflownet.policies.cached.features import OpFeatures, squash


def of_ops(
    problem: Problem,
    state: State,
    features: OpFeatures,
    choice: Choice,
    offered: Bool[Array, "slots"],
    path: Float[Array, "slots"],
    onward: Float[Array, "slots devices"],
    bound: Float[Array, ""],
) -> OpFeatures:
    """Adds to `features`, for a problem of the ops in the slots alone.

    An op's rivals are the others on offer for its device. `onward` is as in `Description`.
    """
    layout, backlog = problem.graph.layout, backlogs(problem, state)
    is_there = offered & (choice.device == jnp.arange(problem.shape[1])[:, None])
    free = problem.device_mask * state.clock + layout.sum(is_there * problem.runtime)
    wait = layout.sum(onward * (free - choice.finish[:, None]))

    is_rival = offered & choice.shares_device & ~np.eye(len(offered), dtype=bool)
    held_up = layout.sum(is_rival * jnp.maximum(choice.finish[:, None] - choice.start, 0))
    first_finish = layout.min(jnp.where(is_rival, choice.finish, choice.finish[:, None]))
    longest = layout.max(is_rival * path)
    return features._replace(
        successor_wait=squash(jnp.maximum(wait, 0)),
        successor_idle=squash(jnp.maximum(-wait, 0)),
        successor_backlog=squash(layout.sum(onward * (backlog - layout.max(backlog)))) / 2,
        local_finish=squash(choice.finish - first_finish),
        rivals_wait=squash(held_up),
        rivals_overrun=squash(jnp.where(longest > 0, choice.finish + longest - bound, 0)),
    )
