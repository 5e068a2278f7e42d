"""A schedule, and its exact times in float64."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsched.problem import constraints
from jaxsched.problem.graph import Graph, OpId, index_of, sort_ops
from jaxsched.problem.hardware import Machine
from jaxsched.utils.errors import InputError, brief


@dataclasses.dataclass(frozen=True)
class Schedule:
    """Where and in which order the ops run.

    Attributes:
      devices: One ordered list of op ids per device.
      makespan: The makespan under the hardware model that the caller gave.
      speedup: The sum of all runtimes over `makespan`.
      measured: The mean of the target's measurements, if there are any.
      source: The method that found it.
    """

    devices: list[list[OpId]]
    makespan: float
    speedup: float
    measured: float | None = None
    source: str = ""

    def to_dict(self) -> dict[str, Any]:
        """Returns its entry in a result file."""
        return {**vars(self), "devices": [list(device_list) for device_list in self.devices]}


class Baseline(NamedTuple):
    """A usual schedule, to compare a result with."""

    schedule: Schedule
    fits: bool  # in memory


class Timeline(NamedTuple):
    """The device and times of each op, in the graph's order of ops."""

    device: Int[np.ndarray, "*batch ops"]
    start: Float[np.ndarray, "*batch ops"]
    finish: Float[np.ndarray, "*batch ops"]


def speedup(graph: Graph, makespan: float) -> float:
    """Returns U(x). A graph that takes no time at all has a speedup of 1."""
    return graph.total_runtime / makespan if makespan else 1.0


def linearise(
    graph: Graph, devices: Sequence[Sequence[OpId]]
) -> tuple[Int[np.ndarray, "ops"], Int[np.ndarray, "ops"]]:
    """Checks a schedule. Returns an order in which its ops can run, and each op's device."""
    if not isinstance(devices, list | tuple) or not all(
        isinstance(c, list | tuple) for c in devices
    ):
        raise InputError(f"devices must be one list of op ids per device, not {brief(devices)}")
    device_lists = [[index_of(graph, op) for op in device_list] for device_list in devices]
    uses = np.bincount(np.fromiter(itertools.chain(*device_lists), int), minlength=graph.num_ops)
    for op in np.flatnonzero(uses != 1)[:1]:
        raise InputError(f"the schedule holds op {brief(graph.ids[op])} {uses[op]} times")
    device = np.zeros(graph.num_ops, np.int64)
    for number, device_list in enumerate(device_lists):
        device[device_list] = number
    arcs = itertools.chain(graph.edges.tolist(), *map(itertools.pairwise, device_lists))
    return sort_ops(graph, arcs, "the schedule deadlocks"), device


def check_fits(graph: Graph, machine: Machine, devices: Sequence[Sequence[OpId]]) -> None:
    """Refuses a schedule that is invalid, or that breaks a constraint of this machine."""
    order, device = linearise(graph, devices)
    if len(devices) != len(machine.speeds):
        raise InputError(f"the schedule has {len(devices)} devices, not {len(machine.speeds)}")
    constraints.check_schedule(graph, machine, order, device)


def timeline(graph: Graph, machine: Machine, devices: Sequence[Sequence[OpId]]) -> Timeline:
    """Returns the times of one schedule."""
    order, device = linearise(graph, devices)
    return Timeline(*(values[0] for values in replay(graph, machine, order[None], device[None])))


def transfer_times(
    graph: Graph, machine: Machine, device: Int[np.ndarray, "*batch ops"]
) -> Float[np.ndarray, "*batch edges"]:
    """Returns what each edge costs under a placement."""
    sender, receiver = device[..., graph.edges[:, 0]], device[..., graph.edges[:, 1]]
    return machine.transfer(graph.sizes, sender, receiver)


def hand_offs(graph: Graph, device: Int[np.ndarray, "*batch ops"]) -> Int[np.ndarray, "*batch ops"]:
    """Returns how many of each op's inputs come from another device."""
    sources, targets = graph.edges.T
    *rows, edges = np.nonzero(device[..., sources] != device[..., targets])
    receivers = np.ravel_multi_index((*rows, targets[edges]), device.shape)
    return np.bincount(receivers, minlength=device.size).reshape(device.shape)


def count_hand_offs(graph: Graph, devices: Sequence[Sequence[OpId]]) -> int:
    """Returns the number of edges between devices in one schedule."""
    device = np.zeros(graph.num_ops, int)
    for number, ops in enumerate(devices):
        device[[index_of(graph, op) for op in ops]] = number
    return int(hand_offs(graph, device).sum())


def replay(
    graph: Graph,
    machine: Machine,
    order: Int[np.ndarray, "batch ops"],
    device: Int[np.ndarray, "batch ops"],
) -> Timeline:
    """Applies equation 2 in float64. Only finalists come here; `env.simulator` is the fast one."""
    rows = np.arange(len(order))
    by_target = np.argsort(graph.edges[:, 1], kind="stable")
    offsets = np.searchsorted(graph.edges[by_target, 1], np.arange(graph.num_ops + 1))
    sources, degrees = graph.edges[by_target, 0], np.diff(offsets)
    delays = transfer_times(graph, machine, device)[:, by_target]
    durations = constraints.durations(graph, machine)[np.arange(graph.num_ops), device]
    overheads = machine.overhead * hand_offs(graph, device)
    start, finish = np.zeros(order.shape), np.zeros(order.shape)
    clock = np.zeros((len(order), len(machine.speeds)))
    for op in order.T:
        slots, degree, where = np.arange(degrees[op].max()), degrees[op, None], device[rows, op]
        entry = np.minimum(offsets[op, None] + slots, len(sources) - 1)
        arrivals = finish[rows[:, None], sources[entry]] + delays[rows[:, None], entry]
        begin = np.maximum(arrivals.max(1, where=slots < degree, initial=0), clock[rows, where])
        start[rows, op] = begin
        finish[rows, op] = clock[rows, where] = begin + durations[rows, op] + overheads[rows, op]
    return Timeline(device, start, finish)


def critical_path(graph: Graph, machine: Machine, devices: Sequence[Sequence[OpId]]) -> list[int]:
    """Returns the indices of a path of ops, each waiting for the last, that sets the makespan."""
    times = timeline(graph, machine, devices)
    arrivals = times.finish[graph.edges[:, 0]] + transfer_times(graph, machine, times.device)
    blocker = {}
    for device_list in devices:
        for before, after in itertools.pairwise(index_of(graph, op) for op in device_list):
            if times.finish[before] == times.start[after]:
                blocker[after] = before
    for source, target in graph.edges[arrivals == times.start[graph.edges[:, 1]]].tolist():
        blocker[target] = source
    path = [int(times.finish.argmax())]
    while path[-1] in blocker:
        path.append(blocker[path[-1]])
    return path[::-1]
