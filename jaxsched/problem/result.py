"""What a search returns."""

import collections
import dataclasses
import statistics
from typing import Any, NamedTuple

from jaxsched.problem import constraints, hardware
from jaxsched.problem.graph import Graph, OpId, fingerprint
from jaxsched.problem.hardware import Hardware, Machine
from jaxsched.problem.schedule import Schedule, peaks_of

FORMAT_VERSION = 6  # docs/formats.md says what each added
CONFIDENCE = 0.95


class Measurement(NamedTuple):
    """One call of the target. `measured` is None if it failed."""

    devices: list[list[OpId]]
    measured: float | None


class Interval(NamedTuple):
    """A best guess, and the range that holds the truth with a chance of 95%."""

    value: float
    low: float
    high: float


class Estimate(NamedTuple):
    """What noisy measurements say of the schedule that is believed fastest."""

    devices: list[list[OpId]]  # which schedule that is
    makespan: Interval  # on the target, without outliers and with its drift averaged out
    gain: Interval | None  # the share of time saved over the model's own best, if that has run


@dataclasses.dataclass(frozen=True, kw_only=True)
class Result:
    """The candidates for one graph.

    Attributes:
      graph: The graph that was scheduled.
      hardware: The hardware model that the caller gave.
      candidates: Distinct schedules, sorted by their makespan under that model.
      lower_bound: No schedule has a lower makespan under that model.
      measurements: Every call of the target, in order.
      fitted_hardware: The hardware that best explains them, after an adaptive search.
      estimate: After an adaptive search on a noisy target, the `makespan` of `best` there and its
        `gain` over the choice without measuring. Each has a `value`, and a 95% interval from `low`
        to `high`.
      reused: How many of the measurements a log held before this search began.
      unverified: How many of those the log cannot vouch for, since it does not name this target.
    """

    graph: Graph
    hardware: Hardware
    candidates: list[Schedule] = dataclasses.field(repr=False)
    lower_bound: float
    measurements: list[Measurement] = dataclasses.field(default_factory=list, repr=False)
    fitted_hardware: Hardware | None = None
    estimate: Estimate | None = dataclasses.field(default=None, repr=False)
    reused: int = dataclasses.field(default=0, repr=False, compare=False)
    unverified: int = dataclasses.field(default=0, repr=False, compare=False)

    @property
    def num_devices(self) -> int:
        """The number of devices."""
        return len(self.candidates[0].devices)

    @property
    def best(self) -> Schedule:
        """The candidate believed fastest: by `estimate`, else by `measured`, else by the model."""
        for schedule in self.candidates:
            if self.estimate and schedule.devices == self.estimate.devices:
                return schedule
        measured = [schedule for schedule in self.candidates if schedule.measured is not None]
        return min(
            measured, key=lambda schedule: schedule.measured or 0.0, default=self.candidates[0]
        )

    @property
    def peak_memory(self) -> list[float]:
        """The most memory that `best` holds on each device."""
        return peaks_of(self.graph, machine_of(self), self.best.devices).tolist()

    @property
    def peak_memory_counts(self) -> str:
        """Says in words what `peak_memory` counts, and what it does not."""
        if machine_of(self).lifetimes:
            return "the ops' memory and live tensors, but no kernel's scratch space"
        return "the ops' memory, but no live tensor and no kernel's scratch space"

    def to_dict(self) -> dict[str, Any]:
        """Returns the content of a result file."""
        peaks = {
            n: getattr(self, n) for n in ("peak_memory", "peak_memory_counts") if shows_memory(self)
        }
        estimate = {"estimate": _to_json(self.estimate)} if self.estimate else {}
        return {
            "format_version": FORMAT_VERSION,
            "graph": fingerprint(self.graph),
            "num_devices": self.num_devices,
            "hardware": hardware.to_json(self.hardware),
            "fitted_hardware": self.fitted_hardware and hardware.to_json(self.fitted_hardware),
            "lower_bound": self.lower_bound,
            **peaks,
            "best": self.candidates.index(self.best),
            **estimate,
            "candidates": [schedule.to_dict() for schedule in self.candidates],
            "measurements": [measurement._asdict() for measurement in self.measurements],
            "reused": self.reused,
            "unverified": self.unverified,
        }


def machine_of(result: Result) -> Machine:
    """Returns the machine under which its peak memory is counted."""
    lifetimes = constraints.counts_lifetimes(result.graph, result.hardware)
    return hardware.expand(result.hardware, result.num_devices)._replace(lifetimes=lifetimes)


def shows_memory(result: Result) -> bool:
    """Whether the ops have memory or live tensors, or the devices have limits."""
    is_limited = result.hardware.memory is not None
    return bool(result.graph.memory.any()) or is_limited or machine_of(result).lifetimes


def shows_lifetimes(result: Result) -> bool:
    """Whether its search counted live tensors, so that charts show memory over time."""
    return constraints.searches_lifetimes(result.graph, result.hardware)


def measured_alone(result: Result) -> float | None:
    """Returns the mean time of the fastest schedule that was measured on one device alone."""
    times = collections.defaultdict(list)
    for devices, measured in result.measurements:
        if measured and sum(map(bool, devices)) == 1 < len(devices):
            times[str(devices)].append(measured)
    return min(map(statistics.fmean, times.values()), default=None)


def describe_estimate(estimate: Estimate) -> dict[str, str]:
    """Returns its figures in words, by heading."""
    (time, low, high), gain = estimate.makespan, estimate.gain
    lines = {"estimate": f"{time:.4g} ({CONFIDENCE:.0%} interval {low:.4g} to {high:.4g})"}
    if gain and gain.low == gain.high:
        lines["gain"] = "none: nothing clearly beat the model's own best"
    elif gain:
        lines["gain"] = "{:.1%} ({:.1%} to {:.1%}) over the model's own best".format(*gain)
    return lines


def _to_json(estimate: Estimate) -> dict[str, Any]:
    gain = estimate.gain and estimate.gain._asdict()
    return {"makespan": estimate.makespan._asdict(), "gain": gain}
