"""When ops start and finish, and whether they fit: `cost_rule` and `memory` on the host.

Local search compiles these functions. The heuristics run them in the interpreter, where one
schedule is done long before it would have compiled.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import UInt32

from jaxsched.problem.constraints import DEAD_END
from jaxsched.runtime import host
from jaxsched.runtime.host import Records
from jaxsched.solvers.evaluator.tables import Tables

Steps = Any  # an array with a value for each step, and perhaps for padding


class Placed(NamedTuple):
    """An op in a schedule."""

    device: np.uint32
    step: np.uint32
    previous: np.uint32  # on its device
    next: np.uint32
    arrival: np.float64  # of its last input
    length: np.float64  # with any overhead
    finish: np.float64
    onward: np.float64  # the longest path from its end, through its outputs
    tail: np.float64  # the longest path from its start
    need: np.float64  # the most memory that it and the later ops of its device add


class DeviceQueue(NamedTuple):
    """A device in a schedule."""

    first: np.uint32  # of its ops
    last: np.uint32
    room: np.float64


class Timing(NamedTuple):
    """A schedule, with room for its times."""

    order: UInt32[np.ndarray, "ops"]  # topological
    at: Records  # of `Placed`, by op. One more stands for "no op", and is all zeros.
    queues: Records  # of `DeviceQueue`, by device


def timing_of(tables: Tables, order: Steps, device: Steps) -> Timing:
    """Returns a schedule whose times are yet to be worked out."""
    count, devices = tables.duration.shape
    order, at = np.array(order[:count], np.uint32), host.records(Placed, count + 1)
    at["device"][order], at["step"][order] = device[:count], np.arange(count)
    return Timing(order, at, host.records(DeviceQueue, devices))


@host.inlined
def transfer(tables: Tables, size: float, sender: int, receiver: int) -> float:
    """Returns how long data is under way, which within a device is no time."""
    wire = tables.wires[sender][receiver]
    return wire.latency + size * wire.time_per_size


@host.inlined
def receive(tables: Tables, at: Records, op: int, device: int) -> tuple[float, int]:
    """Returns when the last input of `op` reaches `device`, and how many come from others."""
    arrival, hand_offs, own = 0.0, 0, tables.ops[op]
    for index in range(own.first_input, own.first_output):
        edge = tables.edges[index]
        source = at[edge.op]
        time = source.finish + transfer(tables, edge.size, source.device, device)
        arrival = time if time > arrival else arrival
        hand_offs += source.device != device
    return arrival, hand_offs


@host.inlined
def length(tables: Tables, op: int, device: int, hand_offs: int) -> float:
    """Returns how long `op` keeps `device` busy."""
    return tables.duration[op][device] + tables.overhead * hand_offs


@host.inlined
def run(tables: Tables, at: Records, op: int, device: int, free: float) -> None:
    """Runs `op` on a `device` that is `free` from then on (equation 2)."""
    arrival, hand_offs = receive(tables, at, op, device)
    own = at[op]
    own.device, own.arrival, own.length = device, arrival, length(tables, op, device, hand_offs)
    own.finish = max(arrival, free) + own.length


@host.inlined
def onward(tables: Tables, at: Records, op: int, device: int, first_step: int) -> float:
    """Returns the longest path from the end of `op`, through its readers from `first_step` on."""
    longest, own = 0.0, tables.ops[op]
    for index in range(own.first_output, own.end):
        edge = tables.edges[index]
        reader = at[edge.op]
        if reader.step >= first_step:
            longest = max(longest, transfer(tables, edge.size, device, reader.device) + reader.tail)
    return longest


@host.inlined
def forwards(tables: Tables, timing: Timing, first: int) -> float:
    """Works out the finishes from step `first` on, and returns the makespan."""
    order, at, queues = timing
    for queue in queues:
        queue.last = len(order)
    for step in range(len(order)):
        op = order[step]
        queue = queues[at[op].device]
        if step >= first:
            run(tables, at, op, at[op].device, at[queue.last].finish)
        at[op].previous, queue.last = queue.last, op
    makespan = 0.0
    for queue in queues:
        makespan = max(makespan, at[queue.last].finish)
    return makespan


@host.inlined
def backwards(tables: Tables, timing: Timing, last: int) -> None:
    """Works out the tails up to step `last`, after `forwards`."""
    order, at, queues = timing
    for queue in queues:
        queue.first = len(order)
    for step in range(len(order) - 1, -1, -1):
        op = order[step]
        own = at[op]
        queue = queues[own.device]
        if step <= last:
            own.onward = onward(tables, at, op, own.device, step)
            own.tail = own.length + max(own.onward, at[queue.first].tail)
            own.need = max(tables.ops[op].amount + at[queue.first].need, 0.0)
        own.next, queue.first = queue.first, op


@host.inlined
def overflow(tables: Tables, timing: Timing) -> float:
    """Returns the most by which the ops' `memory` passes any device's limit, as a share of it."""
    order, at, queues = timing
    worst = 0.0
    for device in range(len(queues)):
        queues[device].room = tables.spaces[device].room
    for op in order:
        queue = queues[at[op].device]
        queue.room -= tables.ops[op].amount
        if queue.room < 0:
            worst = max(worst, -queue.room / tables.spaces[at[op].device].capacity)
    return worst


@host.inlined
def penalised(cost: float, overflow: float) -> float:
    """Ranks a schedule that does not fit behind all that do, and then by its overflow."""
    return DEAD_END * (1 + overflow) if overflow > 0 else cost
