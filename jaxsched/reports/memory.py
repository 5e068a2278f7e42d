"""Each device's memory over the best schedule, with lifetimes, and what makes up its peak."""

from typing import NamedTuple

import numpy as np

from jaxsched.problem import constraints, lifetimes, schedule
from jaxsched.problem.graph import Graph, OpId
from jaxsched.problem.lifetimes import Holdings, Lineup
from jaxsched.problem.result import Result, machine_of
from jaxsched.reports.chart import timing_machine


class Live(NamedTuple):
    """A part of a device's memory."""

    what: str
    size: float


class MemoryUse(NamedTuple):
    """One device. Memory is counted at each op, and shown until the next one starts."""

    device: int
    limit: float
    times: list[float]  # from 0 to the makespan
    levels: list[float]
    peak_op: OpId | None
    live: list[Live]  # during that op, the largest first


def over_time(result: Result) -> list[MemoryUse]:
    """Returns the use of each device, as the model counts it, at the times that charts show."""
    graph, machine = result.graph, machine_of(result)
    order, _ = schedule.linearise(graph, result.best.devices)
    times_by_op = schedule.timeline(graph, machine, result.best.devices)
    lineup = lifetimes.line_up(order, *times_by_op)
    held = lifetimes.holdings(graph, machine, lineup)
    levels, uses = lifetimes.levels(graph, lineup, held), []
    weights = constraints.resident(graph, times_by_op.device, result.num_devices).tolist()
    shown = schedule.timeline(graph, timing_machine(result), result.best.devices)
    for device, limit in enumerate(machine.memory.tolist()):
        slots = np.flatnonzero(lineup.device == device)
        times, own = (
            [0.0, *shown.start[lineup.op[slots]].tolist()],
            [weights[device], *levels[slots].tolist()],
        )
        use = MemoryUse(
            device, limit, [*times, float(shown.finish.max())], [*own, own[-1]], None, []
        )
        if len(slots):
            peak = slots[levels[slots].argmax()]
            live = _live_at(graph, lineup, held, range(slots[0], peak + 1), weights[device])
            use = use._replace(peak_op=graph.ids[lineup.op[peak]], live=live)
        uses.append(use)
    return uses


def _live_at(
    graph: Graph, lineup: Lineup, held: Holdings, so_far: range, weights: float
) -> list[Live]:
    """Returns what a device holds at the last of the slots that it has run `so_far`."""
    taken = float(constraints.memory_by_op(graph).in_turn[lineup.op[so_far]].sum())
    found = [Live("the ops' own memory", weights + taken)]
    for tensor in np.flatnonzero((held.first <= so_far[-1]) & (so_far[-1] <= held.last)):
        kind = "a copy of the output" if held.is_copy[tensor] else "the output"
        found.append(Live(f"{kind} of {graph.ids[held.op[tensor]]}", float(held.size[tensor])))
    return sorted((one for one in found if one.size), key=lambda one: -one.size)
