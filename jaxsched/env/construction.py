"""Runs the environment to the end for a batch of schedules, in one `scan`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsched.env import environment
from jaxsched.env.environment import State
from jaxsched.env.tensors import Plan, Problem


class Action(NamedTuple):
    """One step of one schedule."""

    op: Int[Array, ""]
    device: Int[Array, ""]
    seen: Any = None  # whatever the chooser wants to keep


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Trajectory:
    """Schedules as they were built, as a pytree. The attributes below are public.

    Attributes:
      op: The op that each step added. Padding steps come last, and add the padding ops.
      device: The device that it went to.
      start: When it starts.
      makespan: When the last op finishes.
    """

    op: Int[Array, "*samples steps"]
    device: Int[Array, "*samples steps"]
    start: Float[Array, "*samples steps"]
    makespan: Float[Array, "*samples"]
    seen: Any = None  # what the policy recorded at each step, to score it later


def construct(
    problem: Problem,
    choose: Callable[[State, Any], Action],
    *,
    by_schedule: Any = None,
    by_step: Any = None,
) -> Trajectory:
    """Builds a batch of schedules, by `choose(state, inputs)` at each step.

    The inputs are a row of `by_schedule`, or else an entry of `by_step[schedule, step]`.
    """
    layout, real = problem.graph.layout, problem.op_mask
    steps = jnp.arange(problem.shape[0], dtype=jnp.int32)

    def advance(carried: State, turn: tuple[Int[Array, ""], Any]) -> tuple[State, Any]:
        time, inputs = turn
        return _advance(problem, choose, carried, time, by_schedule if inputs is None else inputs)

    empty = _empty(problem, (by_schedule, by_step))
    carried, record = layout.scan(advance, empty, (steps, _swap(by_step)), problem.num_ops)
    action, start = _swap(record)
    return Trajectory(
        op=jnp.where(real, action.op, steps),
        device=real * action.device,
        start=real * start,
        makespan=jax.vmap(environment.makespan, (None, 0))(problem, layout.orient(carried)),
        seen=action.seen,
    )


def follow(problem: Problem, plans: Plan) -> Trajectory:
    """Returns the trajectories that take the steps of a batch of plans."""
    return construct(problem, lambda _, step: Action(*step), by_step=plans)


def construct_in_rounds(
    problem: Problem,
    choose: Callable[[State, Any], Action],
    by_step: Any,
    before_round: Callable[[State], State],
    interval: int,
) -> tuple[Plan, Float[Array, "samples"]]:
    """Like `construct`, but every `interval` steps a hook may replace the batch of states.

    A schedule then has no one trajectory, so this returns plans and makespans.
    """
    layout, ops, turns = problem.graph.layout, problem.shape[0], _swap(by_step)

    def advance(time: Int[Array, ""], carried: State) -> State:
        inputs = jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, time, 0, False), turns)
        return _advance(problem, choose, carried, time, inputs)[0]

    def run_round(number: Int[Array, ""], carried: State) -> State:
        carried = layout.orient(before_round(layout.orient(carried)))
        return lax.fori_loop(0, interval, lambda t, c: advance(number * interval + t, c), carried)

    rounds = (problem.num_ops + interval - 1) // interval
    carried = layout.repeat(run_round, _empty(problem, by_step), rounds, ops // interval)
    return jax.vmap(_outcome, (None, 0))(problem, layout.orient(carried))


def carry_on(
    problem: Problem,
    choose: Callable[[State, Any], Action],
    states: State,
    first: Int[Array, ""],
    by_step: Any,
) -> tuple[State, Plan]:
    """Takes a step for each of `by_step[schedule]`, in `states` that hold `first` ops.

    Returns the states, and the steps as [steps, schedules].
    """
    layout, turns = problem.graph.layout, _swap(by_step)

    def advance(carried: State, turn: tuple[Int[Array, ""], Any]) -> tuple[State, Plan]:
        carried, (action, _) = _advance(problem, choose, carried, *turn)
        return carried, Plan(action.op, action.device)

    times = first + jnp.arange(len(jax.tree.leaves(turns)[0]), dtype=jnp.int32)
    carried, steps = lax.scan(advance, layout.orient(states), (times, turns))
    return layout.orient(carried), steps


def _empty(problem: Problem, inputs: Any) -> State:
    count = len(jax.tree.leaves(inputs)[0])
    states = jax.vmap(lambda: environment.reset(problem), axis_size=count)()
    return problem.graph.layout.orient(states)


def _advance(
    problem: Problem,
    choose: Callable[[State, Any], Action],
    carried: State,
    time: Int[Array, ""],
    inputs: Any,
) -> tuple[State, tuple[Action, Float[Array, "samples"]]]:
    """Takes one step in every schedule. Returns the states, the actions and their start times."""

    def advance_one(state: State, own: Any) -> tuple[State, tuple[Action, Array]]:
        action = choose(state, own)
        op = jnp.where(time < problem.num_ops, action.op, time)
        start = environment.span(problem, state, op, action.device).start
        return environment.step(problem, state, op, action.device), (action, start)

    states, record = jax.vmap(advance_one)(problem.graph.layout.orient(carried), inputs)
    return problem.graph.layout.orient(states), record


def _outcome(problem: Problem, state: State) -> tuple[Plan, Float[Array, ""]]:
    layout, steps = problem.graph.layout, jnp.arange(problem.shape[0], dtype=jnp.int32)
    order = layout.unpermute(steps, jnp.where(problem.op_mask, state.step_of, steps))
    plan = Plan(order, problem.op_mask * layout.take(state.device, order))
    return plan, environment.makespan(problem, state)


def _swap(tree: Any) -> Any:
    """Trades the axes of schedules and steps."""
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), tree)
