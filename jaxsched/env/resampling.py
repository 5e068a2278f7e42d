"""Builds a batch of schedules, and now and then replaces it with copies of its best quarter.

Small slips add up along a long graph, so the best of many whole rollouts wastes most of them. This
is search: what it returns is not distributed as the policy's samples are.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsched.env import cost_rule, environment, memory
from jaxsched.env.construction import Action
from jaxsched.env.environment import State
from jaxsched.env.tensors import Plan, Problem

_COPIES = 4
_SHORTEST_INTERVAL, _MOST_ROUNDS = 16, 128  # copying a state costs about as much as the graph


def construct(
    problem: Problem,
    choose: Callable[[State, Any], Action],
    by_step: Any,
    path: Float[Array, "ops"],
) -> tuple[Plan, Float[Array, "samples"]]:
    """Returns plans and makespans. `path` is the longest from each op, and the rest is as in
    `construction.construct`."""
    layout, ops = problem.graph.layout, problem.shape[0]
    count, interval = len(jax.tree.leaves(by_step)[0]), max(_SHORTEST_INTERVAL, ops // _MOST_ROUNDS)
    by_step = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), by_step)

    def advance(time: Int[Array, ""], state: State, inputs: Any) -> State:
        action = choose(state, inputs)
        op = jnp.where(time < problem.num_ops, action.op, time)
        return environment.step(problem, state, op, action.device)

    def run_round(number: Int[Array, ""], carried: State) -> State:
        def advance_all(offset: Int[Array, ""], carried: State) -> State:
            time = number * interval + offset
            inputs = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, time, 0, False), by_step)
            return layout.orient(
                jax.vmap(advance, (None, 0, 0))(time, layout.orient(carried), inputs)
            )

        states = layout.orient(carried)
        ranking = jnp.argsort(jax.vmap(estimate, (None, 0, None))(problem, states, path))
        states = jax.tree.map(lambda leaf: leaf[ranking[jnp.arange(count) // _COPIES]], states)
        return lax.fori_loop(0, interval, advance_all, layout.orient(states))

    empty = layout.orient(jax.vmap(lambda: environment.reset(problem), axis_size=count)())
    rounds = (problem.num_ops + interval - 1) // interval
    states = layout.orient(layout.repeat(run_round, empty, rounds, ops // interval))
    return jax.vmap(lambda state: (_plan(problem, state), environment.makespan(problem, state)))(
        states
    )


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
    guess = (by_path + by_work) / 2
    return guess if state.occupancy is None else memory.marked(guess, state.occupancy.overflow)


def _plan(problem: Problem, state: State) -> Plan:
    layout, steps = problem.graph.layout, jnp.arange(problem.shape[0], dtype=jnp.int32)
    order = layout.unpermute(steps, jnp.where(problem.op_mask, state.step_of, steps))
    return Plan(order, problem.op_mask * layout.take(state.device, order))
