"""What a search returns."""

import dataclasses
from typing import Any, NamedTuple

from jaxsched.problem import hardware
from jaxsched.problem.graph import Graph, OpId, fingerprint
from jaxsched.problem.hardware import Hardware
from jaxsched.problem.schedule import Schedule, peaks_of

# Version 2 adds kinds, memory limits and peaks, 3 the estimate, 4 the overhead and 5 lifetimes. A
# result is written as the lowest version that holds it.
FORMAT_VERSION = 5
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
    """

    graph: Graph
    hardware: Hardware
    candidates: list[Schedule] = dataclasses.field(repr=False)
    lower_bound: float
    measurements: list[Measurement] = dataclasses.field(default_factory=list, repr=False)
    fitted_hardware: Hardware | None = None
    estimate: Estimate | None = dataclasses.field(default=None, repr=False)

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
        machine = hardware.expand(self.hardware, self.num_devices)
        return peaks_of(self.graph, machine, self.best.devices).tolist()

    def to_dict(self) -> dict[str, Any]:
        """Returns the content of a result file."""
        peaks = {"peak_memory": self.peak_memory} if shows_memory(self) else {}
        estimate = {"estimate": _to_json(self.estimate)} if self.estimate else {}
        return {
            "format_version": _lowest_version(self),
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
        }


def shows_memory(result: Result) -> bool:
    """Whether the ops have memory, or the devices have limits or count lifetimes."""
    given = result.hardware
    return bool(result.graph.memory.any()) or given.memory is not None or given.lifetimes


def describe_estimate(estimate: Estimate) -> dict[str, str]:
    """Returns its figures in words, by heading."""
    (time, low, high), gain = estimate.makespan, estimate.gain
    lines = {"estimate": f"{time:.4g} ({CONFIDENCE:.0%} interval {low:.4g} to {high:.4g})"}
    if gain and gain.low == gain.high:
        lines["gain"] = "none: nothing clearly beat the model's own best"
    elif gain:
        lines["gain"] = "{:.1%} ({:.1%} to {:.1%}) over the model's own best".format(*gain)
    return lines


def _lowest_version(result: Result) -> int:
    if result.hardware.lifetimes:
        return 5
    if result.hardware.overhead or (result.fitted_hardware and result.fitted_hardware.overhead):
        return 4
    return 3 if result.estimate else 2 if shows_memory(result) or result.hardware.kinds else 1


def _to_json(estimate: Estimate) -> dict[str, Any]:
    gain = estimate.gain and estimate.gain._asdict()
    return {"makespan": estimate.makespan._asdict(), "gain": gain}
