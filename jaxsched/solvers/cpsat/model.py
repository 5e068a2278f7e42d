"""The problem as a CP-SAT model.

Times and memory are rounded down to integers, so the solver's bound holds for the real problem.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from time import monotonic
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Int

from jaxsched.problem import constraints, schedule
from jaxsched.problem.graph import Graph, OpId
from jaxsched.problem.hardware import Machine

_TICKS = 10**6  # in a known makespan, unless all times are whole numbers already
_MOST_WHOLE_TICKS = 10**8
_MEMORY_UNITS = 2**40  # in the sum of all amounts, unless they are whole numbers already

_Part = TypeVar("_Part")
Flags = dict[int, Any]  # whether an op is on each of the devices that can run it


class Times(NamedTuple):
    """All times, in whole ticks."""

    allowed: Bool[np.ndarray, "ops devices"]
    duration: Int[np.ndarray, "ops devices"]
    delay: Int[np.ndarray, "edges devices devices"]
    overhead: int
    horizon: int
    tick: float


class Variables(NamedTuple):
    """All of a model's variables."""

    start: list[Any]
    length: list[Any]
    end: list[Any]
    makespan: Any
    on: list[Flags]  # identical devices need none
    apart: dict[int, Any]  # for the edges that need it, whether they are hand-offs


def round_down(graph: Graph, machine: Machine, makespan: float | None) -> Times:
    """Returns the times, given the `makespan` of any schedule that fits."""
    durations = constraints.durations(graph, machine)
    delays = machine.transfer(graph.sizes[:, None, None])
    allowed = np.isfinite(durations)
    if makespan is None:
        makespan = durations.max(axis=1, where=allowed, initial=0).sum() + delays.max((1, 2)).sum()
        makespan += machine.overhead * len(graph.edges)
    # Anything longer than that schedule is as useless as anything else that is.
    cap = math.ceil(2 * makespan) if makespan >= 1 else 2 * makespan
    costs = [np.minimum(cost, cap) for cost in (durations, delays, machine.overhead)]
    whole = makespan <= _MOST_WHOLE_TICKS and not any((cost % 1).any() for cost in costs)
    tick = 1.0 if whole else makespan / _TICKS
    duration, delay, overhead = ((cost / tick).astype(int) for cost in costs)
    return Times(allowed, duration, delay, int(overhead), math.ceil(makespan / tick), tick)


def constrain(
    model: Any, graph: Graph, machine: Machine, times: Times, deadline: float = math.inf
) -> Variables:
    """Adds the problem to `model`.

    Raises:
      TimeoutError: `time.monotonic()` has passed `deadline`.
    """

    def in_time(parts: Iterable[_Part]) -> Iterator[_Part]:
        for part in parts:
            if monotonic() > deadline:
                raise TimeoutError
            yield part

    (ops, devices), horizon = times.duration.shape, times.horizon
    options = [
        {device: int(row[device]) for device in np.flatnonzero(allowed).tolist()}
        for row, allowed in zip(times.duration, times.allowed, strict=True)
    ]
    start, end = ([model.new_int_var(0, horizon, "") for _ in range(ops)] for _ in range(2))
    most_added = (times.overhead * np.bincount(graph.edges[:, 1], minlength=ops)).tolist()
    length = [
        model.new_int_var(min(row.values()), max(row.values()) + added, "")
        for row, added in zip(options, most_added, strict=True)
    ]
    spans = [model.new_interval_var(*span, "") for span in zip(start, length, end, strict=True)]
    if any(len(row) > 1 for row in options):
        model.add_cumulative(spans, [1] * ops, devices)
    makespan = model.new_int_var(0, horizon, "")
    model.add_max_equality(makespan, end)
    model.add(devices * makespan >= sum(length))
    model.minimize(makespan)
    for source, target in in_time(graph.edges.tolist()):
        model.add(start[target] >= end[source])
    is_alike = times.allowed.all() and not np.ptp(times.duration, axis=1).any()
    if (
        is_alike
        and not (times.delay.any() or times.overhead)
        and not constraints.is_limited(machine)
    ):
        return Variables(start, length, end, makespan, [], {})

    on = [{device: model.new_bool_var("") for device in row} for row in in_time(options)]
    received: list[list[Any]] = [[] for _ in on]
    crossings: dict[int, Any] = {}

    def crossing(edge: int) -> Any:
        if edge not in crossings:
            crossings[edge] = _apart(model, *(on[op] for op in graph.edges[edge]))
        return crossings[edge]

    for edge, (source, target) in in_time(enumerate(graph.edges.tolist())):
        apart, delay = functools.partial(crossing, edge), times.delay[edge]
        if delay.any():
            _delay(
                model, start[target] - end[source], delay.tolist(), on[source], on[target], apart
            )
        if times.overhead:
            received[target].append(apart())
    for op, flags in in_time(enumerate(on)):
        model.add_exactly_one(flags.values())
        runtime = sum(flag * options[op][device] for device, flag in flags.items())
        model.add(length[op] == runtime + times.overhead * sum(received[op]))

    def interval(op: int, device: int) -> Any:
        time, flag = options[op][device], on[op][device]
        if received[op]:
            return model.new_optional_interval_var(start[op], length[op], end[op], flag, "")
        return model.new_optional_fixed_size_interval_var(start[op], time, flag, "")

    for device in in_time(range(devices)):
        here = [op for op, row in enumerate(options) if device in row]
        model.add_no_overlap(interval(op, device) for op in here)
        model.add(makespan >= sum(options[op][device] * on[op][device] for op in here))
    _limit_memory(model, graph, machine, start, on)
    return Variables(start, length, end, makespan, on, crossings)


def hint(
    model: Any, variables: Variables, graph: Graph, times: Times, devices: list[list[OpId]]
) -> None:
    """Hints every variable, since the solver may fail to complete a partial hint in time."""
    order, device = schedule.linearise(graph, devices)
    sender, receiver = device[graph.edges.T]
    delay = times.delay[np.arange(len(sender)), sender, receiver]
    length = times.duration[np.arange(graph.num_ops), device]
    length += times.overhead * schedule.hand_offs(graph, device)
    # The schedule is timed again in ticks, so that no rounding breaks a constraint.
    start, clock = np.zeros_like(length), np.zeros(len(devices), int)
    by_source = np.argsort(graph.edges[:, 0], kind="stable")
    out_edges = np.split(by_source, np.cumsum(np.bincount(graph.edges[:, 0], minlength=len(order))))
    for op in order.tolist():
        start[op] = max(start[op], clock[device[op]])
        clock[device[op]], edges = start[op] + length[op], out_edges[op]
        np.maximum.at(start, graph.edges[edges, 1], clock[device[op]] + delay[edges])
    values = [
        *zip(variables.start, start, strict=True),
        *zip(variables.length, length, strict=True),
        *zip(variables.end, start + length, strict=True),
        (variables.makespan, clock.max()),
        *((flag, sender[edge] != receiver[edge]) for edge, flag in variables.apart.items()),
    ]
    for op, flags in enumerate(variables.on):
        values += [(flag, number == device[op]) for number, flag in flags.items()]
    for variable, value in values:
        model.add_hint(variable, int(value))


def _apart(model: Any, sender: Flags, receiver: Flags) -> Any:
    """Returns a flag that holds at least where two ops are on different devices."""
    apart = model.new_bool_var("")
    for device in sorted({*sender, *receiver}):
        model.add(sender.get(device, 0) == receiver.get(device, 0)).only_enforce_if(~apart)
    return apart


def _delay(
    model: Any,
    gap: Any,
    delay: list[list[int]],
    sender: Flags,
    receiver: Flags,
    apart: Callable[[], Any],
) -> None:
    pairs = [(a, b) for a, b in itertools.product(sender, receiver) if a != b]
    costs = {delay[a][b] for a, b in pairs}
    if len(costs) == 1:  # one flag for "apart" propagates far better than one per pair
        model.add(gap >= costs.pop()).only_enforce_if(apart())
    else:
        for a, b in pairs:
            model.add(gap >= delay[a][b]).only_enforce_if(sender[a], receiver[b])


def _limit_memory(
    model: Any, graph: Graph, machine: Machine, start: list[Any], on: list[Flags]
) -> None:
    total = np.abs(graph.memory).sum()
    is_whole = not constraints.tolerance(graph) and total <= _MEMORY_UNITS
    unit = 1.0 if is_whole else total / _MEMORY_UNITS
    amounts = np.floor(graph.memory / unit).astype(int).tolist()
    for device in np.flatnonzero(machine.memory < total).tolist():
        limit = int(machine.memory[device] * (1 + constraints.tolerance(graph)) / unit)
        here = [(start[op], amounts[op], f[device]) for op, f in enumerate(on) if device in f]
        model.add(sum(amount * flag for _, amount, flag in here) <= limit)
        if freed := sum(min(amount, 0) for _, amount, _ in here):
            model.add_reservoir_constraint_with_active(*zip(*here, strict=True), freed, limit)
