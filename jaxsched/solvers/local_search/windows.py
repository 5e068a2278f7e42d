"""Prices a change to a few consecutive steps of a schedule, without simulating the rest.

The steps before a window fix when its inputs arrive. The steps after it fix each op's tail: the
longest path from its start to the end. So the cost of a trial is linear in the window alone:

    cost = max(max over its ops of finish[op] + exit[op], max over devices of clock + next tail)

where `exit[op]` is the longest transfer plus tail among the op's edges that leave the window. That
is the makespan, unless the longest path passes the window by. These are the heads and tails of
Taillard (1994), "Parallel taboo search techniques for the job shop scheduling problem".
"""

from typing import NamedTuple

import numpy as np

from jaxsched.runtime import host
from jaxsched.runtime.host import Records
from jaxsched.solvers.evaluator import rule
from jaxsched.solvers.evaluator.rule import Timing
from jaxsched.solvers.evaluator.tables import Tables

STEPS = 64  # so that an op's ancestors in a window are one word of bits
# A hand-off out of the window lengthens a later op, whose tail is not worked out anew. It costs
# the makespan about this share of its overhead.
_CRITICAL_SHARE = 0.3
_DEFICIT_COST = 100  # mean runtimes for overfilling a device by `Allowance.scale`


class Goal(NamedTuple):
    """What one chain minimises: the excess of the makespan over `floor`, plus tolls.

    A toll is a charge on every edge between devices, critical or not. It stands in for costs that
    the model lacks, such as contention for a link.
    """

    toll_per_edge: float = 0.0
    toll_per_size: float = 0.0
    floor: float = 0.0  # a makespan that is good enough, below which only tolls count
    # Where many paths are critical at once, as in a pipeline, no one move shortens the longest. So
    # within a window, the mean path along the devices may count too, with this weight.
    evenness: float = 0.0
    # These two apply where live tensors count.
    crowding: float = 0.0  # the cost of each unit of `Load.crowding`
    ceiling: float = np.inf  # a makespan that no trial may pass


class WindowStep(NamedTuple):
    """A step of a window."""

    op: np.uint32
    device: np.uint32
    slot: np.uint32  # where its op stood when the window was opened
    ancestors: np.int64  # a bit for its own slot, and for that of each op that leads to it
    finish: np.float64
    room: np.float64  # that it leaves on its device
    # These three are over the steps up to this one.
    reach: np.float64  # the longest path that leaves the window
    tolls: np.float64
    deficit: np.float64  # of memory


class Exit(NamedTuple):
    """What follows the window for an op, were it on some device."""

    path: np.float64
    toll: np.float64


class Border(NamedTuple):
    """A device before the window, within a trial, and after the window."""

    first_clock: np.float64
    first_room: np.float64
    clock: np.float64
    room: np.float64
    next: np.uint32  # its first op after the window


class Window(NamedTuple):
    """Some consecutive steps of a schedule. Between moves, `trial` equals `kept`."""

    kept: Records  # of `WindowStep`
    trial: Records
    exits: Records  # of `Exit`, by slot and device
    borders: Records  # of `Border`, by device


def empty(tables: Tables) -> Window:
    """Returns room for a window."""
    ops, devices = tables.duration.shape
    kept = host.records(WindowStep, min(ops, STEPS))
    exits = host.records(Exit, (len(kept), devices))
    return Window(kept, kept.copy(), exits, host.records(Border, devices))


@host.inlined
def rewind(tables: Tables, timing: Timing, borders: Records) -> None:
    """Goes back to before the first step, of a schedule whose tails are known."""
    for device in range(len(borders)):
        border = borders[device]
        border.first_clock, border.first_room = 0.0, tables.spaces[device].room
        border.next = timing.queues[device].first


@host.inlined
def open_at(tables: Tables, goal: Goal, timing: Timing, window: Window, first: int) -> None:
    """Takes the steps from `first` on as the trial. A window only ever moves forwards."""
    at, trial, end = timing.at, window.trial, first + len(window.trial)
    per_edge = goal.toll_per_edge + _CRITICAL_SHARE * tables.overhead
    for slot in range(len(trial)):
        step, op = trial[slot], timing.order[first + slot]
        step.op, step.device, step.slot, step.ancestors = op, at[op].device, slot, 1 << slot
        own = tables.ops[op]
        # A window is a stretch of a topological order, so a path between its ops stays inside it.
        for index in range(own.first_input, own.first_output):
            source = at[tables.edges[index].op].step - first
            if source >= 0:
                step.ancestors |= trial[source].ancestors
        for number in range(len(window.borders)):
            device, border = host.unsigned(number), window.borders[number]
            while border.next < len(timing.order) and at[border.next].step < end:
                border.next = at[border.next].next
            leaving, edges = window.exits[slot, device], (own.first_output, own.end)
            leaving.path = max(rule.onward(tables, at, op, device, end), at[border.next].tail)
            count, size = traffic(tables.edges, at, edges, device, end)
            leaving.toll = per_edge * count + goal.toll_per_size * size


@host.inlined
def traffic(
    edges: Records, at: Records, some: tuple[int, int], device: int, first_step: int
) -> tuple[int, float]:
    """Returns how many of `some` edges join `device` to an op elsewhere, and their size.

    Only ops from `first_step` on count.
    """
    count, size = 0, 0.0
    for index in range(some[0], some[1]):
        other = at[edges[index].op]
        if other.device != device and other.step >= first_step:
            count, size = count + 1, size + edges[index].size
    return count, size


@host.inlined
def toll_into(tables: Tables, goal: Goal, at: Records, op: int) -> float:
    """Returns the toll on the inputs of `op`."""
    edges = tables.ops[op].first_input, tables.ops[op].first_output
    count, size = traffic(tables.edges, at, edges, at[op].device, 0)
    return goal.toll_per_edge * count + goal.toll_per_size * size


@host.inlined
def price(
    tables: Tables, goal: Goal, at: Records, window: Window, changed: int, bearable: float
) -> float:
    """Runs the trial from step `changed` on. Returns its cost, or infinity if past `bearable`."""
    kept, trial, exits, borders = window
    reach, tolls, deficit = 0.0, 0.0, 0.0
    for number in range(len(borders)):
        border = borders[number]
        border.clock, border.room = border.first_clock, border.first_room
    for index in range(changed):
        step = kept[index]
        borders[step.device].clock, borders[step.device].room = step.finish, step.room
        reach, tolls, deficit = step.reach, step.tolls, step.deficit
    for index in range(changed, len(trial)):
        step = trial[index]
        op, device = step.op, step.device
        border, leaving = borders[device], exits[step.slot, device]
        rule.run(tables, at, op, device, border.clock)
        tolls += leaving.toll
        if goal.toll_per_edge or goal.toll_per_size:
            tolls += toll_into(tables, goal, at, op)
        step.finish = border.clock = at[op].finish
        step.room = border.room = border.room - tables.ops[op].amount
        if step.room < 0:
            deficit -= step.room / tables.spaces[device].scale
        reach = max(reach, step.finish + leaving.path)
        if reach - goal.floor + tolls > bearable:
            return np.inf
        step.reach, step.tolls, step.deficit = reach, tolls, deficit
    for number in range(len(borders)):
        border = borders[number]
        after = at[border.next]
        reach = max(reach, border.clock + after.tail)
        tolls += goal.evenness * (border.clock + after.tail) / len(borders)
        if after.need > border.room:
            deficit += (after.need - border.room) / tables.spaces[number].scale
    cost = max(reach - goal.floor, 0.0) + tolls
    return 2 * cost + goal.floor + _DEFICIT_COST * deficit if deficit > 0 else cost


@host.inlined
def copy(source: Records, target: Records, at: Records, changed: int) -> None:
    """Keeps or takes back a trial, from step `changed` on."""
    for index in range(changed, len(source)):
        step = source[index]
        target[index] = step
        at[step.op].device, at[step.op].finish = step.device, step.finish


@host.inlined
def write_order(steps: Records, timing: Timing, first: int) -> None:
    """Gives the whole schedule the order of a window that starts at step `first`."""
    for index in range(len(steps)):
        op = steps[index].op
        timing.order[first + index], timing.at[op].step = op, first + index


@host.inlined
def leave(window: Window, count: int) -> None:
    """Moves the window's start past that many of its steps."""
    for index in range(count):
        step = window.kept[index]
        border = window.borders[step.device]
        border.first_clock, border.first_room = step.finish, step.room
