"""The best schedule laid out in time: what every chart, trace and table of it shows."""

from typing import NamedTuple

import numpy as np

from jaxsched.problem import constraints, schedule
from jaxsched.pipelines import stages as pipelines
from jaxsched.utils.errors import InputError
from jaxsched.problem.graph import OpId, index_of
from jaxsched.problem.hardware import expand
from jaxsched.problem.result import Result


class Bar(NamedTuple):
    """One op."""

    op: OpId
    device: int
    start: float
    finish: float
    critical: bool


class Transfer(NamedTuple):
    """One edge between two devices."""

    source: Bar
    target: Bar
    arrival: float
    size: float
    critical: bool


class Baseline(NamedTuple):
    """A usual schedule, under the result's hardware."""

    schedule: schedule.Schedule
    fits: bool  # in memory


def one_forward_one_backward(result: Result) -> Baseline | None:
    """Returns 1F1B, if the graph is a pipeline with each stage pinned to a device."""
    graph, machine = result.graph, expand(result.hardware, result.num_devices)
    actions, homes = pipelines.actions(graph.ids), constraints.homes(graph, machine).tolist()
    if not actions or min(homes) < 0:
        return None
    places = sorted({(action.stage, home) for action, home in zip(actions, homes, strict=True)})
    microbatches = len(actions) // (len(pipelines.ACTIONS) * len(places))
    chains = pipelines.one_forward_one_backward([home for _, home in places], microbatches)
    chains += [[]] * (result.num_devices - len(chains))
    try:
        graph = pipelines.with_whole_backwards(graph)
        order, device = schedule.linearise(graph, chains)
    except InputError:  # it has other ops or edges than a pipeline's
        return None
    makespan = float(schedule.timeline(graph, machine, chains).finish.max())
    peaks = constraints.peak_memory(graph, result.num_devices, order[None], device[None])
    usual = schedule.Schedule(chains, makespan, schedule.speedup(graph, makespan), source="1F1B")
    return Baseline(usual, not constraints.overfull(graph, machine, peaks).any())


def memory_labels(result: Result) -> list[str]:
    """Returns each device's peak memory, against its limit if it has one."""
    limits = expand(result.hardware, result.num_devices).memory
    return [
        f"{peak:.6g}" + f" of {limit:.6g}" * bool(limit < np.inf)
        for peak, limit in zip(result.peak_memory, limits, strict=True)
    ]


def lay_out(result: Result) -> tuple[list[Bar], list[Transfer]]:
    """Returns the best schedule's ops, by device and in order, and its transfers."""
    graph, devices = result.graph, result.best.devices
    machine = expand(result.hardware, result.num_devices)
    times = schedule.timeline(graph, machine, devices)
    path = {op: place for place, op in enumerate(schedule.critical_path(graph, machine, devices))}
    columns = zip(graph.ids, *(values.tolist() for values in times), strict=True)
    bars = [Bar(*column, index in path) for index, column in enumerate(columns)]  # type: ignore[call-arg]
    delays = schedule.transfer_times(graph, machine, times.device)
    transfers = []
    for edge in np.flatnonzero(np.diff(times.device[graph.edges], axis=1)):
        source, target = graph.edges[edge].tolist()
        critical = source in path and path.get(target) == path[source] + 1
        arrival = bars[source].finish + float(delays[edge])
        transfers.append(
            Transfer(bars[source], bars[target], arrival, float(graph.sizes[edge]), critical)
        )
    return [bars[index_of(graph, op)] for chain in devices for op in chain], transfers
