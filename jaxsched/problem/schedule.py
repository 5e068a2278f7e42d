"""A schedule, and its exact times in float64."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsched.problem import constraints, lifetimes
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


def without_limits(machine: Machine) -> Machine:
    """Returns the same machine with unlimited memory."""
    return machine._replace(memory=np.full_like(machine.memory, np.inf))


def check_fits(graph: Graph, machine: Machine, devices: Sequence[Sequence[OpId]]) -> None:
    """Refuses a schedule that is invalid, or that breaks a constraint of this machine."""
    order, device = linearise(graph, devices)
    if len(devices) != len(machine.speeds):
        raise InputError(f"the schedule has {len(devices)} devices, not {len(machine.speeds)}")
    constraints.check_devices(graph, machine, device)
    if constraints.is_limited(machine):
        peaks = peak_memory(graph, machine, order[None], device[None])[0]
        for number in np.flatnonzero(constraints.overfull(graph, machine, peaks))[:1]:
            needs = constraints.excess(machine, number, peaks[number])
            raise InputError(f"the schedule needs {needs}")


def peak_memory(
    graph: Graph,
    machine: Machine,
    order: Int[np.ndarray, "batch ops"],
    device: Int[np.ndarray, "batch ops"],
) -> Float[np.ndarray, "batch devices"]:
    """Returns the most that each device holds, given each op's `device`."""
    if not machine.lifetimes:
        return constraints.stated_peaks(graph, len(machine.speeds), order, device)
    timed = zip(order, *replay(graph, machine, order, device), strict=True)
    return np.array([lifetimes.peaks(graph, machine, lifetimes.line_up(*one)) for one in timed])


def peaks_of(
    graph: Graph, machine: Machine, devices: Sequence[Sequence[OpId]]
) -> Float[np.ndarray, "devices"]:
    """Returns the most that each device holds under one schedule."""
    order, device = linearise(graph, devices)
    return peak_memory(graph, machine, order[None], device[None])[0]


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
    """Applies equation 2 in float64. Only finalists come here; `simulator` is the fast one."""
    (batch, ops), rows = order.shape, np.arange(len(order))[:, None]
    step_of = np.empty_like(order)
    step_of[rows, order] = np.arange(ops)
    waits = _waits(graph, machine, order, device, step_of * batch + rows)
    where = device[rows, order]
    durations = constraints.durations(graph, machine)[order, where].T.copy()
    overheads = machine.overhead * hand_offs(graph, device)[rows, order].T.copy()
    start, finish = np.zeros((ops, batch)), np.zeros((ops + 1, batch))
    finished, bounds = finish.ravel(), waits.offsets[::batch].tolist()
    groups = waits.offsets[:-1].reshape(ops, batch) - waits.offsets[:-1:batch, None]
    for step, (first, end) in enumerate(itertools.pairwise(bounds)):
        arrivals = finished[waits.awaited[first:end]] + waits.delay[first:end]
        start[step] = begin = np.maximum.reduceat(arrivals, groups[step])
        finish[step] = begin + durations[step] + overheads[step]
    return Timeline(device, start[step_of, rows], finish[step_of, rows])


class _Waits(NamedTuple):
    """What each cell of a [steps, batch] table waits for: its device's last op, and its inputs."""

    offsets: Int[np.ndarray, "cells+1"]  # of each cell's entries below
    awaited: Int[np.ndarray, "entries"]  # a cell, or one in a row past the end for no op
    delay: Float[np.ndarray, "entries"]


def _waits(
    graph: Graph,
    machine: Machine,
    order: Int[np.ndarray, "batch ops"],
    device: Int[np.ndarray, "batch ops"],
    cell: Int[np.ndarray, "batch ops"],
) -> _Waits:
    rows, (sources, targets) = np.arange(len(order))[:, None], graph.edges.T
    counts = 1 + np.bincount(targets, minlength=graph.num_ops)
    offsets = np.append(0, np.cumsum(counts[order.T]))
    awaited, delay = np.full(offsets[-1], cell.size), np.zeros(offsets[-1])
    lists = order[rows, np.argsort(device[rows, order].astype(np.int8), axis=1, kind="stable")]
    cells, follows = cell[rows, lists], np.diff(device[rows, lists]) == 0
    awaited[offsets[cells[:, 1:][follows]]] = cells[:, :-1][follows]
    by_target = np.argsort(targets, kind="stable")
    place = np.argsort(by_target) - np.searchsorted(targets[by_target], targets)
    entries = offsets[cell][:, targets] + 1 + place
    awaited[entries], delay[entries] = cell[:, sources], transfer_times(graph, machine, device)
    return _Waits(offsets, awaited, delay)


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
