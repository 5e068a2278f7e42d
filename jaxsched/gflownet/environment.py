"""Builds one schedule an op at a time (section 2.3 of the paper). `vmap` makes it a batch."""

import dataclasses
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxsched.gflownet.layouts import bitset
from jaxsched.gflownet.layouts.interface import ALL, Index, Neighbours
from jaxsched.gflownet.padded import cost_rule, memory
from jaxsched.gflownet.padded.cost_rule import NEVER, Inputs, Span
from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.problem.topology import Relation
from jaxsched.runtime import settings


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class State:
    """A partial schedule, as a pytree. The attributes below are public.

    Attributes:
      device: The device of each op, or -1 until it is scheduled.
      start: The start time of each op, or -1.
      step_of: The step that added each op, or -1.
      num_scheduled: The number of steps so far.
      clock: When each device falls free. A padding device has 1e30.
      arrival: When the inputs made so far for each op can be on each device.
    """

    device: Int[Array, "ops"]
    start: Float[Array, "ops"]
    step_of: Int[Array, "ops"]
    num_scheduled: Int[Array, ""]
    clock: Float[Array, "devices"]
    arrival: Float[Array, "ops devices"]
    hand_offs: Float[Array, "ops devices"] | None = None  # among those inputs, if they cost
    waiting_for: Int[Array, "ops"]  # the number of unscheduled predecessors
    ready: UInt32[Array, "words"]  # the unscheduled ops that wait for none
    work_left: Float[Array, ""]
    backlog: Float[Array, "devices"] | None  # the work that is expected yet, if ops are confined
    occupancy: memory.Occupancy | None

    @property
    def inputs(self) -> Inputs:
        """What each op has received so far, were it on each device."""
        return Inputs(self.arrival, self.hand_offs)


class Placements(NamedTuple):
    """What would come of adding a ready op to each device now."""

    allowed: Bool[Array, "... devices"]
    inputs: Inputs
    start: Float[Array, "... devices"]  # or NEVER, where it is not allowed
    finish: Float[Array, "... devices"]  # likewise


@settings.usual_promotion()
def reset(problem: Problem) -> State:
    """Returns the empty schedule, the paper's s_0.

    >>> from jaxsched import Graph, functional
    >>> problem = functional.pad(Graph({"a": 1, "b": 3}, [("a", "b")]), num_devices=2)
    >>> functional.reset(problem).device.tolist()
    [-1, -1]

    Args:
      problem: One problem. Use `jax.vmap` for a stack of them.

    Returns:
      A state in which no op is scheduled.
    """
    chex.assert_shape(problem.num_ops, ())
    ops, waiting_for = problem.shape[0], problem.graph.predecessors.degree
    ready = bitset.pack(problem.op_mask & (waiting_for == 0))
    is_confined, limits = problem.graph.device_runtimes is not None, problem.graph.memory
    return State(
        device=jnp.full(ops, -1, jnp.int32),
        start=jnp.full(ops, -1.0, jnp.float32),
        step_of=jnp.full(ops, -1, jnp.int32),
        num_scheduled=jnp.int32(0),
        clock=jnp.where(problem.device_mask, jnp.float32(0), NEVER),
        **cost_rule.no_inputs(problem, problem.shape)._asdict(),
        waiting_for=waiting_for,
        ready=ready,
        work_left=jnp.sum(problem.runtime),
        backlog=jnp.sum(cost_rule.demand(problem), axis=0) if is_confined else None,
        occupancy=limits and memory.occupancy(problem, limits.room, jnp.float32(0), ready),
    )


def offered(state: State) -> UInt32[Array, "words"]:
    """Returns the ready ops that `placements` allows somewhere, as a bit set."""
    return state.ready if state.occupancy is None else state.occupancy.offered


def offered_ops(problem: Problem, state: State) -> Bool[Array, "ops"]:
    """Returns the ready ops that `placements` allows somewhere, as a mask."""
    return bitset.unpack(offered(state), problem.shape[0])


def fenced(problem: Problem, state: State) -> State:
    """Returns the same state, with what it holds of the devices laid out for arithmetic."""
    names = "clock", "ready", "backlog", "occupancy"
    return dataclasses.replace(
        state, **problem.graph.layout.fence({n: getattr(state, n) for n in names})
    )


def focus(problem: Problem, state: State, ops: Int[Array, "count"]) -> tuple[Problem, State]:
    """Looks up what `placements` needs of some ops, and returns that as if they were all ops."""
    graph, layout = problem.graph, problem.graph.layout

    def rows(tables: Any) -> Any:
        return jax.tree.map(lambda table: layout.rows(table, ops), tables)

    limits = graph.memory and graph.memory._replace(
        amount=rows(graph.memory.amount), reserve=rows(graph.memory.reserve.T).T
    )
    graph = graph._replace(device_runtimes=rows(graph.device_runtimes), memory=limits)
    costs = problem.costs._replace(runtime=rows(problem.runtime))
    return Problem(graph, costs), dataclasses.replace(state, **rows(state.inputs)._asdict())


def placements(problem: Problem, state: State, op: Index = ALL) -> Placements:
    """Returns the options for `op`. The default policy and every heuristic choose from these."""
    allowed, inputs = cost_rule.allowed(problem, op), _inputs(problem, state, op)
    if state.occupancy is not None:
        allowed &= memory.fit(problem, state.occupancy.room, op) <= state.occupancy.best_fit
    free = jnp.where(allowed, state.clock, NEVER)
    return Placements(allowed, inputs, *cost_rule.span(problem, free, inputs, op))


@settings.usual_promotion()
def step(problem: Problem, state: State, op: Int[Array, ""], device: Int[Array, ""]) -> State:
    """Appends an op to a device's list.

    It starts at `max(clock[device], arrival[op, device])`: equation 2, with transfers. Each of
    its inputs from another device makes it last the hardware's `overhead` longer.

    >>> from jaxsched import Graph, functional
    >>> problem = functional.pad(Graph({"a": 1, "b": 3}, [("a", "b")]), num_devices=2)
    >>> state = functional.step(problem, functional.reset(problem), op=0, device=0)
    >>> functional.step(problem, state, op=1, device=1).start.tolist()
    [0.0, 0.5]

    Args:
      problem: One problem.
      state: A partial schedule of it.
      op: An op that `forward_mask` allows, which is not checked. A padding op delays nothing, so
        a loop of fixed length can end with those.
      device: A device that `forward_mask` allows for it.

    Returns:
      The state with that op scheduled.
    """
    check_state(problem, state)
    op, device = jnp.asarray(op), jnp.asarray(device)
    chex.assert_shape([op, device], ())
    chex.assert_type([op, device], int)
    return append(problem, state, op.astype(jnp.int32), device.astype(jnp.int32))[0]


def append(
    problem: Problem, state: State, op: Int[Array, ""], device: Int[Array, ""]
) -> tuple[State, Span]:
    """Returns what `step` does, without its checks, and when the op runs."""
    layout = problem.graph.layout
    free, received = layout.take(state.clock, device), _inputs(problem, state, op, device)
    span = cost_rule.span(problem, free, received, op, device)
    (start, finish), inputs = layout.read_before_update(span, state.inputs)
    ready = state.ready & ~bitset.of(layout, len(state.ready), op[None], jnp.ones(1, bool))
    released = _release(problem, _Waiting(inputs, state.waiting_for, ready), op, device, finish)
    after = State(
        device=layout.put(state.device, op, device),
        start=layout.put(state.start, op, start),
        step_of=layout.put(state.step_of, op, state.num_scheduled),
        num_scheduled=state.num_scheduled + 1,
        clock=jnp.where(jnp.arange(len(state.clock)) == device, finish, state.clock),
        work_left=state.work_left - layout.take(problem.runtime, op),
        backlog=None if state.backlog is None else state.backlog - cost_rule.demand(problem, op),
        occupancy=state.occupancy
        and memory.occupy(problem, state.occupancy, released.ready, op, device),
        waiting_for=released.waiting_for,
        ready=released.ready,
        **released.inputs._asdict(),
    )
    return after, Span(start, finish)


@settings.usual_promotion()
def forward_mask(problem: Problem, state: State) -> Bool[Array, "ops devices"]:
    """Returns the valid actions: an op whose predecessors are scheduled, on a device that suits.

    A device suits if it can run the op and has the memory. At a dead end, where no ready op fits
    anywhere, the mask ignores memory so that the schedule can be finished, and `makespan` marks it.

    >>> from jaxsched import Graph, functional
    >>> problem = functional.pad(Graph({"a": 1, "b": 3}, [("a", "b")]), num_devices=2)
    >>> functional.forward_mask(problem, functional.reset(problem)).tolist()
    [[True, True], [False, False]]

    Args:
      problem: One problem.
      state: A partial schedule of it.

    Returns:
      A mask of shape `problem.shape`, which is empty once the schedule is complete.
    """
    check_state(problem, state)
    valid = bitset.unpack(state.ready, problem.shape[0])[:, None] & cost_rule.allowed(problem)
    if state.occupancy is None:
        return valid
    worst = jnp.maximum(state.occupancy.best_fit, memory.Fit.RISKY)
    return valid & (memory.fit(problem, state.occupancy.room) <= worst)


@settings.usual_promotion()
def backward_mask(problem: Problem, state: State) -> Bool[Array, "ops"]:
    """Returns the ops that can be removed: last on their device, with no successor scheduled.

    >>> from jaxsched import Graph, functional
    >>> problem = functional.pad(Graph({"a": 1, "b": 3}, [("a", "b")]), num_devices=2)
    >>> state = functional.step(problem, functional.reset(problem), op=0, device=0)
    >>> functional.backward_mask(problem, state).tolist()
    [True, False]

    Args:
      problem: One problem.
      state: A partial schedule of it.

    Returns:
      One entry per op: whether it can have been the last one added.
    """
    check_state(problem, state)
    blocked = blocking_step(problem, state.step_of, state.device) < len(state.step_of)
    return problem.op_mask & (state.step_of >= 0) & ~blocked


def blocking_step(
    problem: Problem, step_of: Int[Array, "ops"], device: Int[Array, "ops"]
) -> Int[Array, "ops"]:
    """Returns the first step that adds an op which waits for each op, or else `ops`."""
    is_edge = jnp.asarray(problem.relations) <= Relation.SHORTCUT_EDGE
    waits = (is_edge | (device[:, None] == device)) & (step_of > step_of[:, None])
    return jnp.min(jnp.where(waits & problem.op_mask, step_of, len(step_of)), axis=1)


@settings.usual_promotion()
def makespan(problem: Problem, state: State) -> Float[Array, ""]:
    """Returns T(x), when the last scheduled op finishes (equation 3).

    With the default hardware, this is the paper's proxy.

    >>> from jaxsched import Graph, functional
    >>> problem = functional.pad(Graph({"a": 1, "b": 3}, [("a", "b")]), num_devices=2)
    >>> state = functional.step(problem, functional.reset(problem), op=0, device=0)
    >>> float(functional.makespan(problem, state))
    0.5

    Args:
      problem: One problem.
      state: A partial or complete schedule of it.

    Returns:
      The time, in mean runtimes on the fastest device. If a device has passed its memory limit, it
      is 1e20 or more instead, and so the speedup is 0.
    """
    check_state(problem, state)
    time = last_finish(problem, state)
    return time if state.occupancy is None else memory.penalised(time, state.occupancy.overflow)


def last_finish(problem: Problem, state: State) -> Float[Array, ""]:
    """Returns the makespan, whether or not the schedule fits."""
    return problem.graph.layout.max(jnp.where(problem.device_mask, state.clock, 0))


def even_finish(problem: Problem, state: State, speed: Float[Array, ""]) -> Float[Array, ""]:
    """Returns the makespan if devices of this total `speed` shared the work left perfectly."""
    work_done = problem.graph.layout.sum(problem.device_mask * state.clock / problem.costs.slowness)
    return (work_done + state.work_left) / speed


def check_state(problem: Problem, state: State) -> None:
    """Asserts that `state` is one state of a problem of this shape."""
    chex.assert_shape(state.arrival, problem.shape)


def _inputs(problem: Problem, state: State, *index: Index) -> Inputs:
    return jax.tree.map(lambda table: problem.graph.layout.take(table, *index), state.inputs)


class _Waiting(NamedTuple):
    """The fields of `State` that an op changes in its successors."""

    inputs: Inputs
    waiting_for: Int[Array, "ops"]
    ready: UInt32[Array, "words"]


def _release(
    problem: Problem,
    before: _Waiting,
    op: Int[Array, ""],
    device: Int[Array, ""],
    finish: Float[Array, ""],
) -> _Waiting:
    """Sends the outputs of `op` to its successors, and readies those that waited only for it."""
    layout = problem.graph.layout

    def send(waiting: _Waiting, successors: Neighbours) -> _Waiting:
        waiting_for = successors.spread_add(waiting.waiting_for, -1)
        return _Waiting(
            cost_rule.send(problem, waiting.inputs, successors, finish, device),
            waiting_for,
            successors.spread_bits(layout, waiting.ready, successors.read(waiting_for) == 0),
        )

    return layout.fold(problem.graph.successors, op, send, before)
