"""Runs the environment to the end for a batch of schedules, in one `scan`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsched.env import environment
from jaxsched.env.environment import State
from jaxsched.env.tensors import Problem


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
    layout, ops, real = problem.graph.layout, problem.shape[0], problem.op_mask
    count = len(jax.tree.leaves((by_schedule, by_step))[0])
    steps = jnp.arange(ops, dtype=jnp.int32)

    def advance(time: Int[Array, ""], state: State, inputs: Any) -> tuple[State, Any]:
        action = choose(state, inputs)
        op = jnp.where(time < problem.num_ops, action.op, time)
        start = environment.start_time(problem, state, op, action.device)
        return environment.step(problem, state, op, action.device), (action, start)

    def advance_all(carried: State, turn: tuple[Int[Array, ""], Any]) -> tuple[State, Any]:
        time, inputs = turn
        states, record = jax.vmap(advance, (None, 0, 0))(
            time, layout.orient(carried), by_schedule if inputs is None else inputs
        )
        return layout.orient(states), record

    empty = layout.orient(jax.vmap(lambda: environment.reset(problem), axis_size=count)())
    carried, record = layout.scan(advance_all, empty, (steps, _swap(by_step)), problem.num_ops)
    action, start = _swap(record)
    return Trajectory(
        op=jnp.where(real, action.op, steps),
        device=real * action.device,
        start=real * start,
        makespan=jax.vmap(environment.makespan, (None, 0))(problem, layout.orient(carried)),
        seen=action.seen,
    )


def _swap(tree: Any) -> Any:
    """Trades the axes of schedules and steps."""
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), tree)
