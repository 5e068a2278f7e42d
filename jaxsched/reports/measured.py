"""The report's opening: what was measured, fastest first."""

import collections
import statistics
from collections.abc import Mapping
from typing import NamedTuple

from jaxsched.problem.result import Result
from jaxsched.problem.schedule import Baseline, count_hand_offs
from jaxsched.reports import chart
from jaxsched.reports.markup import Markup, figure, tag

_MOST_ROWS = 20  # beside the baselines and the schedule that is returned
_HEADINGS = ("rank", "schedule", "measured", "over the best", "calls", "model", "hand-offs")


class _Timed(NamedTuple):
    """One schedule, with all its measurements."""

    devices: tuple[tuple, ...]
    times: list[float]

    @property
    def mean(self) -> float:
        return statistics.fmean(self.times)


def section(result: Result, beside: Mapping[str, Baseline]) -> str:
    """Returns the table and its remarks, or nothing if no call has succeeded."""
    times = collections.defaultdict(list)
    for devices, measured in result.measurements:
        if measured is not None:
            times[_frozen(devices)].append(measured)
    if not times or result.best.measured is None:
        return ""
    ranking = sorted((_Timed(*item) for item in times.items()), key=lambda one: one.mean)
    usual = {_frozen(one.schedule.devices): name for name, one in beside.items()}
    rows = [row for rank, one in enumerate(ranking, 1) if (row := _row(result, usual, rank, one))]
    table = tag(
        "table",
        tag("thead", tag("tr", *(tag("th", name) for name in _HEADINGS))),
        tag("tbody", *rows),
    )
    remarks = (tag("p", remark) for remark in _remarks(result, len(ranking) - len(rows)))
    return tag(
        "section",
        tag("h2", "Measured schedules"),
        tag("div", table, class_="scroll"),
        *remarks,
        id="measured",
    )


def _row(result: Result, usual: Mapping[tuple, str], rank: int, one: _Timed) -> Markup | None:
    is_best = one.devices == _frozen(result.best.devices)
    is_alone = sum(map(bool, one.devices)) == 1 < len(one.devices)
    baseline = "one device" if is_alone else usual.get(one.devices)
    if rank > _MOST_ROWS and not (is_best or baseline):
        return None
    known = next((c for c in result.candidates if _frozen(c.devices) == one.devices), None)
    name = (baseline or (known.source if known else "")) + " (returned)" * is_best
    ratio = f"{one.mean / result.best.measured:.3f}" if result.best.measured else figure(None)
    cells = (
        rank,
        name,
        figure(one.mean),
        ratio,
        len(one.times),
        figure(known.makespan if known else None),
    )
    hand_offs = count_hand_offs(result.graph, one.devices)
    return tag(
        "tr", *(tag("td", cell) for cell in (*cells, hand_offs)), class_="returned" * is_best
    )


def _remarks(result: Result, left_out: int) -> list[str]:
    remarks = [f"{left_out} slower ones are left out."] * bool(left_out)
    if result.estimate:
        remarks.append(
            "The target is noisy, and these means include luck. The schedule that is returned is "
            "the one with the surest lead."
        )
    if result.reused:
        remarks.append(
            f"Reused from the log: {result.reused}, of which {result.unverified} unverified."
        )
    if result.fitted_hardware:
        remarks.append(f"Fitted hardware: {chart.describe_hardware(result.fitted_hardware)}.")
    return remarks


def _frozen(devices: list[list]) -> tuple[tuple, ...]:
    return tuple(map(tuple, devices))
