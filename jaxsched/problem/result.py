"""What a search returns."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxsched.problem import hardware
from jaxsched.problem.graph import Graph, OpId, fingerprint, index_of
from jaxsched.problem.hardware import Hardware
from jaxsched.problem.schedule import Schedule

FORMAT_VERSION = 2  # adds kinds, memory limits and peaks. A result with none is still version 1.


class Measurement(NamedTuple):
    """One call of the target. `measured` is None if it failed."""

    devices: list[list[OpId]]
    measured: float | None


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
    """

    graph: Graph
    hardware: Hardware
    candidates: list[Schedule] = dataclasses.field(repr=False)
    lower_bound: float
    measurements: list[Measurement] = dataclasses.field(default_factory=list, repr=False)
    fitted_hardware: Hardware | None = None

    @property
    def num_devices(self) -> int:
        """The number of devices."""
        return len(self.candidates[0].devices)

    @property
    def best(self) -> Schedule:
        """The candidate that measured fastest or, with no measurement, the model's best."""
        measured = [schedule for schedule in self.candidates if schedule.measured is not None]
        return min(
            measured, key=lambda schedule: schedule.measured or 0.0, default=self.candidates[0]
        )

    @property
    def peak_memory(self) -> list[float]:
        """The most memory that `best` holds on each device."""
        chains = ([index_of(self.graph, op) for op in chain] for chain in self.best.devices)
        return [float(np.cumsum(self.graph.memory[chain]).max(initial=0)) for chain in chains]

    def to_dict(self) -> dict[str, Any]:
        """Returns the content of a result file."""
        peaks = {"peak_memory": self.peak_memory} if shows_memory(self) else {}
        return {
            "format_version": FORMAT_VERSION if peaks or self.hardware.kinds else 1,
            "graph": fingerprint(self.graph),
            "num_devices": self.num_devices,
            "hardware": hardware.to_json(self.hardware),
            "fitted_hardware": self.fitted_hardware and hardware.to_json(self.fitted_hardware),
            "lower_bound": self.lower_bound,
            **peaks,
            "best": self.candidates.index(self.best),
            "candidates": [schedule.to_dict() for schedule in self.candidates],
            "measurements": [measurement._asdict() for measurement in self.measurements],
        }


def shows_memory(result: Result) -> bool:
    """Whether the ops have memory, or the devices have limits."""
    return bool(result.graph.memory.any()) or result.hardware.memory is not None
