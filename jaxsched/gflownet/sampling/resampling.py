"""A hook for the rollout, which replaces a batch of schedules with copies of its best quarter.

Poor choices add up along a long graph, so the best of many whole rollouts wastes most of them. This
is search: what comes of it is not distributed as the policy's samples are.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsched.gflownet import environment
from jaxsched.gflownet.environment import State
from jaxsched.gflownet.padded import cost_rule, memory
from jaxsched.gflownet.padded.tensors import Problem

_COPIES = 4
INTERVAL = 16  # steps between two resamplings of a whole graph


def resample(problem: Problem, path: Float[Array, "ops"], states: State) -> State:
    """Returns copies of the most promising `states`. `path` is each op's bottom level."""
    chosen = parents(problem, path, states)
    return jax.tree.map(lambda leaf: leaf[chosen], states)


def parents(problem: Problem, path: Float[Array, "ops"], states: State) -> Int[Array, "samples"]:
    """Returns the state of which each is to become a copy."""
    ranking = jnp.argsort(jax.vmap(estimate, (None, 0, None))(problem, states, path))
    return jnp.repeat(ranking, _COPIES)[: len(ranking)]


def estimate(problem: Problem, state: State, path: Float[Array, "ops"]) -> Float[Array, ""]:
    """Guesses the final makespan: the mean of the longest path left and of the work left."""
    start = cost_rule.start_time(state.clock, state.arrival)
    start = jnp.where(cost_rule.allowed(problem), start, cost_rule.NEVER)
    by_path = jnp.max(jnp.where(problem.op_mask & (state.device < 0), start.min(axis=1) + path, 0))
    if state.backlog is None:
        by_work = environment.even_finish(problem, state, cost_rule.total_speed(problem))
    else:
        busy = problem.device_mask * state.clock + state.backlog
        by_work = (jnp.max(busy) + jnp.sum(busy) / problem.costs.num_devices) / 2
    if state.hand_offs is not None:  # those that the waiting ops can no longer avoid
        least = jnp.min(cost_rule.overhead(problem, state.inputs), axis=1)
        by_work += jnp.sum(least, where=state.device < 0) / problem.costs.num_devices
    guess = (by_path + by_work) / 2
    return guess if state.occupancy is None else memory.penalised(guess, state.occupancy.overflow)
