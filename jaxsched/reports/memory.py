"""Each device's memory over the best schedule, with lifetimes, and what makes up its peak."""

from typing import NamedTuple

import numpy as np

from jaxsched.problem import lifetimes, schedule
from jaxsched.problem.graph import Graph, OpId
from jaxsched.problem.hardware import expand
from jaxsched.problem.lifetimes import Holdings, Lineup
from jaxsched.problem.result import Result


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
    preloaded_peak: float  # were the ops' own memory all there from the start, as weights often are


def over_time(result: Result) -> list[MemoryUse]:
    """Returns the use of each device."""
    graph, machine = result.graph, expand(result.hardware, result.num_devices)
    order, _ = schedule.linearise(graph, result.best.devices)
    lineup = lifetimes.line_up(order, *schedule.timeline(graph, machine, result.best.devices))
    held = lifetimes.holdings(graph, machine, lineup)
    levels, uses = lifetimes.levels(graph, lineup, held), []
    for device, limit in enumerate(machine.memory.tolist()):
        slots = np.flatnonzero(lineup.device == device)
        times, own = [0.0, *lineup.start[slots].tolist()], [0.0, *levels[slots].tolist()]
        use = MemoryUse(device, limit, [*times, result.best.makespan], [*own, own[-1]], None, [], 0)
        if len(slots):
            peak = slots[levels[slots].argmax()]
            live = _live_at(graph, lineup, held, range(slots[0], peak + 1))
            stated = graph.memory[lineup.op[slots]].cumsum()
            preloaded = float(np.max(levels[slots] - stated) + max(stated.max(), 0))
            use = use._replace(
                peak_op=graph.ids[lineup.op[peak]], live=live, preloaded_peak=preloaded
            )
        uses.append(use)
    return uses


def _live_at(graph: Graph, lineup: Lineup, held: Holdings, so_far: range) -> list[Live]:
    """Returns what a device holds at the last of the slots that it has run `so_far`."""
    found = [Live("the ops' own memory", float(graph.memory[lineup.op[so_far]].sum()))]
    for tensor in np.flatnonzero((held.first <= so_far[-1]) & (so_far[-1] <= held.last)):
        kind = "a copy of the output" if held.is_copy[tensor] else "the output"
        found.append(Live(f"{kind} of {graph.ids[held.op[tensor]]}", float(held.size[tensor])))
    return sorted((one for one in found if one.size), key=lambda one: -one.size)
