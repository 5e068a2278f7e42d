"""The result file."""

import json
import math
from typing import Any

from jaxsched.formats import text
from jaxsched.problem import constraints, hardware
from jaxsched.problem.graph import Graph
from jaxsched.problem.result import FORMAT_VERSION, Estimate, Interval, Measurement, Result
from jaxsched.problem.schedule import Schedule, check_fits, without_limits
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, check_integer, check_number, located
from jaxsched.utils.files import PathLike

_WHOLE_MEMORY = 6  # the first version


def dumps(result: Result) -> str:
    """Returns the file's text."""
    return json.dumps(result.to_dict(), allow_nan=False) + "\n"


def load_result(path: PathLike, graph: Graph) -> Result:
    """Reads a result file, and checks that its schedules are valid for `graph`.

    Args:
      path: A file that `save_result` wrote as JSON.
      graph: The graph that was scheduled, which the file does not hold.

    Returns:
      The result, with its candidates and measurements.

    Raises:
      InputError: With the file, the place in it and the cause.
    """
    with located(path):
        document = text.read_json(path)
        text.check_version(document, FORMAT_VERSION)
        count = check_integer("num_devices", document.get("num_devices"), 1, limits.MAX_DEVICES)
        given = _read_hardware(text.field(document, "hardware", dict, "the file", {}))
        machine = hardware.expand(given, count)
        # Before version 6, a limit counted less, and what fitted then must still open.
        is_current = document["format_version"] >= _WHOLE_MEMORY
        limited = constraints.machine_for([graph], given, count) if is_current else None

        candidates, measurements = [], []
        for index, record in enumerate(text.field(document, "candidates", list, "the file")):
            with located(f"candidates[{index}]"):
                devices, measured = read_measurement(record, graph, machine)
                if limited and constraints.is_limited(limited):
                    check_fits(graph, limited, devices)
                makespan, speedup = (
                    check_number(n, record.get(n)) for n in ("makespan", "speedup")
                )
                source = text.field(record, "source", str, "the entry", "")
                candidates.append(Schedule(devices, makespan, speedup, measured, source))
        if not candidates:
            raise InputError("the result holds no candidate")
        for index, record in enumerate(text.field(document, "measurements", list, "the file", [])):
            with located(f"measurements[{index}]"):
                measurements.append(read_measurement(record, graph, machine))
        fitted = text.field(document, "fitted_hardware", dict, "the file", None)
        counts: Any = {n: check_integer(n, document.get(n, 0), 0) for n in ("reused", "unverified")}
        return Result(
            graph=graph,
            hardware=given,
            candidates=candidates,
            lower_bound=check_number("lower_bound", document.get("lower_bound")),
            measurements=measurements,
            fitted_hardware=_read_hardware(fitted) if fitted else None,
            estimate=_read_estimate(document, candidates),
            **counts,
        )


def read_measurement(record: Any, graph: Graph, machine: hardware.Machine) -> Measurement:
    """Reads the `devices` and `measured` of a candidate, a measurement or a line of a log."""
    devices, measured = text.field(record, "devices", list, "the entry"), record.get("measured")
    check_fits(graph, without_limits(machine), devices)
    return Measurement(devices, None if measured is None else check_number("measured", measured))


def _read_hardware(fields: dict[str, Any]) -> hardware.Hardware:
    return hardware.from_json({"lifetimes": False} | fields)


def _read_estimate(document: dict[str, Any], candidates: list[Schedule]) -> Estimate | None:
    if (record := text.field(document, "estimate", dict, "the file", None)) is None:
        return None
    best = check_integer("best", document.get("best"), 0, len(candidates) - 1)
    gain = None if record.get("gain") is None else _read_interval(record, "gain")
    return Estimate(candidates[best].devices, _read_interval(record, "makespan"), gain)


def _read_interval(estimate: dict[str, Any], name: str) -> Interval:
    record, place = text.field(estimate, name, dict, "the estimate"), f"the estimate's {name}"
    interval = Interval(*(text.field(record, end, int | float, place) for end in Interval._fields))
    if not -math.inf < interval.low <= interval.value <= interval.high < math.inf:
        raise InputError(f"{place} must have a finite low, value and high, in that order")
    return interval
