"""Prices a change to a few consecutive steps of a plan, without simulating the rest.

The steps before a window fix when its inputs arrive. The steps after it fix each op's tail: the
longest path from its start to the end. So the cost of a trial is linear in the window alone:

    cost = max(max over its ops of finish[op] + exit[op], max over devices of clock + next tail)

where `exit[op]` is the longest transfer plus tail among the op's edges that leave the window. That
is the makespan, unless the longest path passes the window by. These are the heads and tails of
Taillard (1994), "Parallel taboo search techniques for the job shop scheduling problem".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsched.env import cost_rule, memory
from jaxsched.env.cost_rule import Inputs
from jaxsched.env.layouts.interface import Neighbours
from jaxsched.env.tensors import Plan, Problem, devices_of, reverse, steps_of

# A hand-off out of the window lengthens a later op, whose tail is not worked out anew. It costs
# the makespan about this share of its overhead.
_CRITICAL_SHARE = 0.3
_DEFICIT_COST = 100  # mean runtimes for overfilling a device by `Memory.scale`


class Toll(NamedTuple):
    """A charge on every edge between devices, critical or not.

    It stands in for costs that the simulator lacks, such as contention for a link.
    """

    per_edge: Float[Array, ""]
    per_size: Float[Array, ""]


class Goal(NamedTuple):
    """What one chain minimises: the excess of the makespan over `floor`, plus tolls."""

    toll: Toll
    floor: Float[Array, ""]  # a makespan that is good enough, below which only tolls count
    # Where many paths are critical at once, as in a pipeline, no one move shortens the longest. So
    # within a window, the mean path along the devices may count too, with this weight.
    evenness: Float[Array, ""]


class Past(NamedTuple):
    """Where the steps so far have left things. What it holds for later ops means nothing."""

    finish: Float[Array, "ops"]
    device_of: Int[Array, "ops"]
    clock: Float[Array, "devices"]
    room: Float[Array, "devices 2"] | None  # in the two parts of `env.memory`


class Need(NamedTuple):
    """What the later steps ask of each device's memory."""

    room: Float[Array, "*steps devices 2"]  # that the plan leaves them
    spare: Float[Array, "*steps devices"]  # the least that they then leave unused


class Future(NamedTuple):
    """What follows each step of a plan. One more row stands for the end."""

    tail: Float[Array, "ops"]
    device_of: Int[Array, "ops"]
    step_of: Int[Array, "ops"]
    busy: Float[Array, "steps+1 devices"]  # the tail of each device's next op
    need: Need | None


class Exits(NamedTuple):
    """What follows one window."""

    path: Float[Array, "ops devices"]  # after each of its ops, were it on each device
    toll: Float[Array, "ops devices"]
    busy: Float[Array, "devices"]
    need: Need | None


class Tally(NamedTuple):
    """What some steps add up to."""

    reach: Float[Array, ""]  # the longest path that leaves them by an edge
    tolls: Float[Array, ""]
    deficit: Float[Array, ""]  # of memory, in shares of a device


def beginning(problem: Problem) -> Past:
    """Returns the past of the first step."""
    (ops, devices), tables = problem.shape, problem.graph.memory
    room = None if tables is None else jnp.asarray(tables.room)
    return Past(jnp.zeros(ops), jnp.zeros(ops, jnp.int32), jnp.zeros(devices), room)


def future(problem: Problem, plan: Plan, tail: Float[Array, "ops"]) -> Future:
    """Returns what follows each step, given each op's `tail`."""
    take = problem.graph.layout.take
    here = problem.op_mask[:, None] & (plan.device[:, None] == jnp.arange(problem.shape[1]))

    def ahead(values: Float[Array, "steps+1 devices"]) -> Float[Array, "steps+1 devices"]:
        return lax.associative_scan(jnp.maximum, values, reverse=True)

    need = None
    if problem.graph.memory is not None:
        taken = jnp.pad(memory.taken(problem, plan), ((1, 0), (0, 0), (0, 0)))
        room = problem.graph.memory.room - lax.associative_scan(jnp.add, taken)
        need = Need(room, -ahead(-memory.total(room)))
    busy = ahead(jnp.pad(here * take(tail, plan.order)[:, None], ((0, 1), (0, 0))))
    return Future(tail, devices_of(problem, plan), steps_of(problem, plan.order), busy, need)


def no_exits(problem: Problem) -> Exits:
    """Returns what follows the last step."""
    table, row = jnp.zeros(problem.shape), jnp.zeros(problem.shape[1])
    return Exits(table, table, row, problem.graph.memory and Need(jnp.zeros((len(row), 2)), row))  # type: ignore[arg-type]


def find_exits(
    problem: Problem,
    toll: Toll,
    after: Future,
    order: Int[Array, "window"],
    end: Int[Array, ""],
    reused: Exits,
) -> Exits:
    """Returns what follows the ops in `order`, which stand just before step `end`."""
    layout, backwards, nothing = problem.graph.layout, reverse(problem), jnp.zeros_like(reused.busy)
    if problem.costs.overhead is not None:
        toll = toll._replace(per_edge=toll.per_edge + _CRITICAL_SHARE * problem.costs.overhead)

    def leave(row: tuple[Array, Array], successors: Neighbours) -> tuple[Array, Array]:
        outside = successors.only(successors.read(after.step_of) >= end)
        path = cost_rule.receive(
            backwards, Inputs(row[0], None), outside, after.tail, after.device_of
        )
        crosses = outside.read(after.device_of)[:, None] != jnp.arange(problem.shape[1])
        charged = jnp.sum(crosses * _charges(toll, outside)[:, None], axis=0)
        return path.arrival, row[1] + charged

    def visit(step: Int[Array, ""], exits: Exits) -> Exits:
        op = lax.dynamic_index_in_dim(order, step, keepdims=False)
        path, tolls = layout.fold(problem.graph.successors, op, leave, (nothing, nothing), 1)
        return exits._replace(
            path=layout.put(exits.path, op, path),
            toll=layout.put(exits.toll, op, tolls),
        )

    return lax.fori_loop(0, len(order), visit, reused)._replace(
        busy=layout.take(after.busy, end),
        need=jax.tree.map(lambda table: layout.take(table, end), after.need),
    )


def run(
    problem: Problem,
    toll: Toll,
    exits: Exits,
    past: Past,
    steps: Plan,
    count: Int[Array, ""],
) -> tuple[Past, Tally]:
    """Runs the first `count` of `steps`, after `past`."""
    layout, zero = problem.graph.layout, jnp.float32(0)

    def advance(step: Int[Array, ""], carry: tuple[Past, Tally]) -> tuple[Past, Tally]:
        past, tally = carry
        op, device = (lax.dynamic_index_in_dim(part, step, keepdims=False) for part in steps)
        # Written before it is read, or XLA would copy the table at every step.
        past = past._replace(device_of=layout.put(past.device_of, op, device))

        def receive(found: tuple[Inputs, Array], edges: Neighbours) -> tuple[Inputs, Array]:
            inputs = cost_rule.receive(
                problem, found[0], edges, past.finish, past.device_of, device
            )
            tolls = jnp.sum((edges.read(past.device_of) != device) * _charges(toll, edges))
            return inputs, found[1] + tolls

        nothing = cost_rule.no_inputs(problem, ()), tally.tolls
        inputs, tolls = layout.fold(problem.graph.predecessors, op, receive, nothing, 1)
        finish = cost_rule.span(problem, layout.take(past.clock, device), inputs, op, device).finish
        room, deficit = None, tally.deficit
        tolls += layout.take(exits.toll, op, device)
        if past.room is not None:
            tables = memory.tables(problem)
            left = layout.take(past.room, device) - layout.take(tables.amount, op)
            room = layout.put(past.room, device, left)
            deficit += _deficit(memory.total(left), layout.take(tables.scale, device))
        reach = jnp.maximum(tally.reach, finish + layout.take(exits.path, op, device))
        return Past(
            layout.put(past.finish, op, finish),
            past.device_of,
            layout.put(past.clock, device, finish),
            room,
        ), Tally(reach, tolls, deficit)

    return layout.repeat(advance, (past, Tally(zero, zero, zero)), count, len(steps.order))


def price(problem: Problem, goal: Goal, exits: Exits, past: Past, tally: Tally) -> Float[Array, ""]:
    """Returns what the longest path through a window that was just run costs, with penalties."""
    along = past.clock + exits.busy
    cost = jnp.maximum(jnp.maximum(tally.reach, jnp.max(along)) - goal.floor, 0) + tally.tolls
    cost += goal.evenness * jnp.sum(along) / problem.costs.num_devices
    if past.room is None or exits.need is None:
        return cost
    spare = exits.need.spare + memory.total(past.room - exits.need.room)
    later = _deficit(spare, memory.tables(problem).scale)
    deficit = tally.deficit + jnp.sum(later)
    return jnp.where(deficit > 0, 2 * cost + goal.floor + _DEFICIT_COST * deficit, cost)


def fix_placement(problem: Problem, device_of: Int[Array, "ops"]) -> Problem:
    """Returns the problem with any overhead in its runtimes, so that it can run backwards."""
    if problem.costs.overhead is None:
        return problem
    layout, unused = problem.graph.layout, jnp.zeros(problem.shape[0])

    def count(op: Int[Array, ""], table: Inputs) -> Inputs:
        def receive(inputs: Inputs, edges: Neighbours) -> Inputs:
            device = layout.take(device_of, op)
            return cost_rule.receive(problem, inputs, edges, unused, device_of, device)

        row = layout.fold(problem.graph.predecessors, op, receive, cost_rule.no_inputs(problem, ()))
        return jax.tree.map(lambda column, entry: layout.put(column, op, entry), table, row)

    inputs = lax.fori_loop(0, problem.num_ops, count, cost_rule.no_inputs(problem, unused.shape))
    return cost_rule.with_overhead_in_runtimes(problem, inputs, device_of)


def _deficit(room: Float[Array, "..."], scale: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.maximum(-room, 0) / scale


def _charges(toll: Toll, edges: Neighbours) -> Float[Array, "width"]:
    return edges.real * (toll.per_edge + toll.per_size * edges.size)
