"""Sweeps a plan in both directions, for what local search needs to know about each step.

Forward, that is the op's head: its earliest start, on every device. Backward, it is its tail: the
longest path after it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsched.core import cost_rule
from jaxsched.core.layouts.interface import Neighbours
from jaxsched.core.tensors import Plan, Problem, devices_of, reverse, steps_of


class Toll(NamedTuple):
    """A charge on every edge between devices, critical or not.

    It stands in for costs that the simulator lacks, such as contention for a link.
    """

    per_edge: Float[Array, ""]
    per_size: Float[Array, ""]


class Sweep(NamedTuple):
    """By step of the plan. Forward these are times; backward, times before the end."""

    inputs: Float[Array, "*steps devices"]  # when the op's neighbours would let it run on each
    limit: Int[Array, "*steps"]  # the nearest step that holds a neighbour
    toll: Float[Array, "*steps devices"]  # on the edges to those neighbours, from each device
    clock: Float[Array, "*steps devices"]  # when the earlier steps leave each device free
    done: Float[Array, "*steps"]


class Survey(NamedTuple):
    """A plan and both of its sweeps. What they hold for padding steps means nothing."""

    plan: Plan
    head: Sweep
    tail: Sweep
    cost: Float[Array, ""]  # the makespan plus the tolls


def survey(problem: Problem, plan: Plan, toll: Toll) -> Survey:
    """Sweeps `plan` in both directions."""
    head = _sweep(problem, plan, toll, forward=True)
    tail = _sweep(reverse(problem), plan, toll, forward=False)
    tolls = jnp.sum(head.toll * (plan.device[:, None] == jnp.arange(problem.shape[1])))
    return Survey(plan, head, tail, jnp.max(head.done) + tolls)


def unseen(problem: Problem, plan: Plan) -> Survey:
    """Returns a survey that any real one beats."""
    return Survey(plan, _blank(problem), _blank(problem), jnp.float32(jnp.inf))


def _blank(problem: Problem) -> Sweep:
    table, column = jnp.zeros(problem.shape, jnp.float32), jnp.zeros(problem.shape[0], jnp.float32)
    return Sweep(table, column.astype(jnp.int32), table, table, column)


def _sweep(problem: Problem, plan: Plan, toll: Toll, forward: bool) -> Sweep:
    graph, layout = problem.graph, problem.graph.layout
    step_of, device_of = steps_of(problem, plan.order), devices_of(problem, plan)
    durations = cost_rule.duration(problem, plan.order, plan.device)
    devices, count = jnp.arange(problem.shape[1]), layout.turns(graph.num_ops, len(plan.order))
    nearest, no_limit = (jnp.maximum, jnp.int32(-1)) if forward else (jnp.minimum, graph.num_ops)

    def run(turn: Int[Array, ""], carry: tuple[Sweep, Array, Array]) -> tuple[Sweep, Array, Array]:
        table, finish, clock = carry
        time = turn if forward else count - 1 - turn
        op, device, duration = (
            lax.dynamic_index_in_dim(values, time, keepdims=False) for values in (*plan, durations)
        )

        def wait(found: Sweep, inputs: Neighbours) -> Sweep:
            charge = inputs.real * (toll.per_edge + toll.per_size * inputs.size)
            crosses = inputs.read(device_of)[:, None] != devices
            arrival = cost_rule.arrival_time(problem, inputs, finish, device_of)
            limit = nearest.reduce(jnp.where(inputs.real, inputs.read(step_of), no_limit))
            return found._replace(
                inputs=jnp.maximum(found.inputs, arrival),
                limit=nearest(found.limit, limit),
                toll=found.toll + jnp.sum(crosses * charge[:, None], axis=0),
            )

        nothing, here = jnp.zeros_like(clock), devices == device
        alone = Sweep(inputs=nothing, limit=no_limit, toll=nothing, clock=clock, done=duration)
        row = layout.fold(graph.predecessors, op, wait, alone)
        done = jnp.max(here * cost_rule.start_time(clock, row.inputs)) + duration
        row = row._replace(done=done)
        table = jax.tree.map(
            lambda a, b: lax.dynamic_update_index_in_dim(a, b, time, 0), table, row
        )
        return table, layout.put(finish, op, done), jnp.where(here, done, clock)

    blank = _blank(problem)
    return lax.fori_loop(0, count, run, (blank, blank.done, blank.clock[0]))[0]
