"""Runs the environment to the end for a batch of schedules, in one `scan`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsched.gflownet import environment
from jaxsched.gflownet.environment import State
from jaxsched.gflownet.padded.tensors import Plan, Problem


class Action(NamedTuple):
    """One step of one schedule."""

    op: Int[Array, ""]
    device: Int[Array, ""]
    seen: Any = None  # whatever the chooser wants to keep
    is_sound: Bool[Array, ""] | None = None  # from a chooser whose logits may be no distribution


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Trajectory:
    """Schedules as they were built, as a pytree. The attributes below are public.

    Attributes:
      op: The op that each step added. Padding steps come last, and add the padding ops.
      device: The device that it went to.
      start: When it starts.
      makespan: When the last op finishes. It is NaN if the logits of a step were no distribution.
    """

    op: Int[Array, "*samples steps"]
    device: Int[Array, "*samples steps"]
    start: Float[Array, "*samples steps"]
    makespan: Float[Array, "*samples"]
    seen: Any = None  # what the policy recorded at each step, to score it later


Choose = Callable[[State, Any], Action]


def extend(
    problem: Problem,
    choose: Choose,
    states: State,
    steps: Int[Array, "steps"],
    *,
    by_schedule: Any = None,
    by_step: Any = None,
) -> tuple[State, Trajectory]:
    """Takes these consecutive `steps` in a batch of `states`, each by `choose(state, inputs)`.

    The inputs are a row of `by_schedule`, or else an entry of `by_step[schedule, step]`.
    """
    layout, real = problem.graph.layout, steps < problem.num_ops

    def advance_one(state: State, time: Int[Array, ""], inputs: Any) -> tuple[State, Any]:
        action = choose(state, inputs)
        op = jnp.where(time < problem.num_ops, action.op, time)
        state, span = environment.append(problem, state, op, action.device)
        return state, (action, span.start)

    def advance(carried: State, turn: tuple[Int[Array, ""], Any]) -> tuple[State, Any]:
        time, inputs = turn[0], by_schedule if by_step is None else turn[1]
        states, record = jax.vmap(advance_one, (0, None, 0))(layout.orient(carried), time, inputs)
        return layout.orient(states), record

    turns = steps, _swap(by_step)
    carried, record = layout.scan(advance, layout.orient(states), turns, problem.num_ops - steps[0])
    states, (action, start) = layout.orient(carried), _swap(record)
    makespan = jax.vmap(environment.makespan, (None, 0))(problem, states)
    if action.is_sound is not None:
        makespan = jnp.where(jnp.all(action.is_sound | ~real, axis=1), makespan, jnp.nan)
    return states, Trajectory(
        op=jnp.where(real, action.op, steps),
        device=real * action.device,
        start=real * start,
        makespan=makespan,
        seen=action.seen,
    )


def construct(
    problem: Problem, choose: Choose, *, by_schedule: Any = None, by_step: Any = None
) -> Trajectory:
    """Builds a batch of schedules from nothing, by all the steps of `extend`."""

    def build(inputs: dict[str, Any]) -> Trajectory:
        steps = jnp.arange(problem.shape[0], dtype=jnp.int32)
        return extend(problem, choose, _empty(problem, inputs), steps, **inputs)[1]

    return problem.graph.layout.in_parts(build, {"by_schedule": by_schedule, "by_step": by_step})


def follow(problem: Problem, plans: Plan) -> Trajectory:
    """Returns the trajectories that take the steps of a batch of plans."""
    return construct(problem, lambda _, step: Action(*step), by_step=plans)


def construct_in_rounds(
    problem: Problem,
    choose: Choose,
    by_step: Any,
    before_round: Callable[[State], State],
    interval: int,
) -> tuple[Plan, Float[Array, "samples"]]:
    """Like `construct`, but every `interval` steps a hook may replace the batch of states.

    A schedule then has no one trajectory, so this returns plans and makespans.
    """

    def run_round(number: Int[Array, ""], states: State) -> State:
        first = number * interval
        steps = first + jnp.arange(interval, dtype=jnp.int32)
        inputs = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, interval, 1), by_step)
        return extend(problem, choose, before_round(states), steps, by_step=inputs)[0]

    rounds, most = (problem.num_ops + interval - 1) // interval, problem.shape[0] // interval
    states = problem.graph.layout.repeat(run_round, _empty(problem, by_step), rounds, most)
    return jax.vmap(_outcome, (None, 0))(problem, states)


def trajectory_of(problem: Problem, state: State) -> tuple[Trajectory, Bool[Array, "steps"]]:
    """Returns steps that build `state` and then go on anyhow, and which of them are its own."""
    ops = jnp.arange(problem.shape[0], dtype=jnp.int32)
    is_placed = problem.op_mask & (state.device >= 0)
    order = jnp.argsort(jnp.where(is_placed, state.step_of, len(ops) + ops)).astype(jnp.int32)
    device, makespan = jnp.maximum(state.device[order], 0), environment.makespan(problem, state)
    return Trajectory(order, device, state.start[order], makespan), is_placed[order]


def _empty(problem: Problem, inputs: Any) -> State:
    count = len(jax.tree.leaves(inputs)[0])
    return jax.vmap(lambda: environment.reset(problem), axis_size=count)()


def _outcome(problem: Problem, state: State) -> tuple[Plan, Float[Array, ""]]:
    layout, steps = problem.graph.layout, jnp.arange(problem.shape[0], dtype=jnp.int32)
    order = layout.unpermute(steps, jnp.where(problem.op_mask, state.step_of, steps))
    plan = Plan(order, problem.op_mask * layout.take(state.device, order))
    return plan, environment.makespan(problem, state)


def _swap(tree: Any) -> Any:
    """Trades the axes of schedules and steps."""
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), tree)
