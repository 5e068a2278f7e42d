"""The best schedule laid out in time: what every chart, trace and table of it shows."""

from typing import NamedTuple

import numpy as np

from jaxsched.problem import schedule
from jaxsched.problem.graph import OpId, index_of
from jaxsched.problem.hardware import Hardware, Machine, expand
from jaxsched.problem.result import Result


class Bar(NamedTuple):
    """One op."""

    op: OpId
    device: int
    start: float
    finish: float
    overhead: float  # the part of that time which goes to receiving hand-offs
    critical: bool


class Transfer(NamedTuple):
    """One edge between two devices."""

    source: Bar
    target: Bar
    arrival: float
    size: float
    critical: bool


def memory_labels(result: Result) -> list[str]:
    """Returns each device's peak memory, against its limit if it has one."""
    limits = expand(result.hardware, result.num_devices).memory
    return [
        f"{peak:.6g}" + f" of {limit:.6g}" * bool(limit < np.inf)
        for peak, limit in zip(result.peak_memory, limits, strict=True)
    ]


def timing_machine(result: Result) -> Machine:
    """Returns the machine whose times are shown: the fitted one, which is nearer to the target."""
    return expand(result.fitted_hardware or result.hardware, result.num_devices)


def basis(result: Result) -> str:
    """Names `timing_machine`."""
    return "the fitted hardware" if result.fitted_hardware else "the hardware model"


def span(bars: list[Bar]) -> float:
    """Returns how much time a picture of them covers, which is never 0."""
    return max(bar.finish for bar in bars) or 1.0


def describe_hardware(hardware: Hardware) -> str:
    """Sums up a fit in one line."""
    speeds = np.array(hardware.speeds)
    between = ~np.eye(len(speeds), dtype=bool)
    latency, bandwidth = (
        float(np.median(np.array(links)[between])) if between.any() else alone
        for links, alone in ((hardware.latency, 0.0), (hardware.bandwidth, np.inf))
    )
    shown = ",".join(f"{speed:.3g}" for speed in speeds)
    links = f"median latency {latency:.3g}, median bandwidth {bandwidth:.3g}"
    return f"{links}, overhead {hardware.overhead:.3g}, speeds {shown}"


def lay_out(result: Result) -> tuple[list[Bar], list[Transfer]]:
    """Returns the best schedule's ops, by device and in order, and its transfers."""
    graph, devices = result.graph, result.best.devices
    machine = timing_machine(result)
    times = schedule.timeline(graph, machine, devices)
    path = {op: place for place, op in enumerate(schedule.critical_path(graph, machine, devices))}
    overheads = machine.overhead * schedule.hand_offs(graph, times.device)
    columns = zip(graph.ids, *(values.tolist() for values in (*times, overheads)), strict=True)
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
    return [bars[index_of(graph, op)] for device_list in devices for op in device_list], transfers
