"""The Gantt chart."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from jaxsched.pipelines import on_graphs
from jaxsched.pipelines import plan as plans
from jaxsched.pipelines.plan import PipelinePlan
from jaxsched.problem.hardware import expand
from jaxsched.problem.result import Result, shows_lifetimes
from jaxsched.problem.schedule import Baseline
from jaxsched.reports import chart, memory, style
from jaxsched.reports.chart import lay_out
from jaxsched.reports.figures import new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CHARACTERS_PER_INCH = 15
_BAR_HEIGHT = 0.56
_MEMORY_HEIGHT = 2.5  # inches


def plot_gantt(result: Result | PipelinePlan) -> Figure:
    """Draws the best schedule, with its critical path and transfers.

    Times are under the fitted hardware if there is any, and else under the model.

    A pipeline is coloured by action instead. Each device shows its peak memory, if ops have any.
    With lifetimes, a second panel shows each device's memory over time.

    Args:
      result: From `schedule` or `load_result`, or a pipeline's plan.

    Returns:
      A Matplotlib figure, made without pyplot.
    """
    if isinstance(result, PipelinePlan):
        return _draw(*plans.as_result(result))
    usual = on_graphs.baseline(result.graph, expand(result.hardware, result.num_devices))
    return _draw(result, {"1F1B": usual} if usual else {})


def _draw(result: Result, beside: dict[str, Baseline]) -> Figure:
    bars, transfers = lay_out(result)
    best, devices = result.best, result.num_devices
    width = min(18, max(12, len(bars) / 20))
    height = 1.5 + min(0.7 * devices, 16)
    if shows_lifetimes(result):
        panels = {"rows": 2, "sharex": True, "height_ratios": (height, _MEMORY_HEIGHT)}
        figure, (axes, below) = new_figure(width, height + _MEMORY_HEIGHT, **panels)  # type: ignore[arg-type]
        _draw_memory(below, result)
    else:
        figure, axes = new_figure(width, height)
    from matplotlib.collections import LineCollection
    from matplotlib.patches import Patch

    span, colours = chart.span(bars), style.colouring(bars)
    for device in range(devices):
        row = [bar for bar in bars if bar.device == device]
        axes.broken_barh(
            [(bar.start, bar.finish - bar.start) for bar in row],
            (device - _BAR_HEIGHT / 2, _BAR_HEIGHT),
            facecolors=[colours.of[bar.op] for bar in row],
            edgecolor="white",
            linewidth=[min(0.8, 150 * (bar.finish - bar.start) / span) for bar in row],
            zorder=2,
        )
        if receiving := [(bar.start, bar.overhead) for bar in row if bar.overhead]:
            extent = device - _BAR_HEIGHT / 2, _BAR_HEIGHT
            axes.broken_barh(receiving, extent, facecolors=style.OVERHEAD, zorder=2)
    for bar in bars:
        if name := style.wrapped_label(
            bar.op, (bar.finish - bar.start) / span * (width - 1) * _CHARACTERS_PER_INCH
        ):
            middle = (bar.start + bar.finish) / 2
            axes.text(
                middle,
                bar.device,
                name,
                ha="center",
                va="center",
                size=8,
                parse_math=False,
                usetex=False,
            )
    handles = [Patch(color=colour, label=meaning) for meaning, colour in colours.legend.items()]
    for critical, name in ((False, "transfer"), (True, "critical transfer")):
        segments = []
        for source, target, arrival, *_ in (t for t in transfers if t.critical == critical):
            edge = _BAR_HEIGHT / 2 * (1 if target.device > source.device else -1)
            segments.append(
                [(source.finish, source.device + edge), (arrival, target.device - edge)]
            )
        if segments:
            lines = LineCollection(
                segments,
                label=name,
                color=style.CRITICAL_TRANSFER if critical else style.TRANSFER,
                alpha=1 if critical else style.transfer_opacity(len(transfers)),
                linewidth=1.2 if critical else 0.7,
                zorder=3 if critical else 1,
            )
            handles.append(axes.add_collection(lines))
    if not result.fitted_hardware:  # under which the model's bound does not hold
        handles.append(
            axes.axvline(result.lower_bound, color="black", ls=":", lw=1, label="lower bound")
        )
    axes.set(xlim=(0, span * 1.01), ylim=(devices - 0.5, -0.5))
    axes.set_xlabel(f"time under {chart.basis(result)}")
    labels = ["\n".join(lines) for lines in style.device_labels(result)]
    axes.set_yticks(range(devices), labels, size=8, parse_math=False, usetex=False)
    measured = "" if best.measured is None else f", measured {best.measured:.4g}"
    title = f"{len(bars)} ops: makespan {best.makespan:.4g}, speedup {best.speedup:.2f}{measured}"
    if result.fitted_hardware:
        title = f"{len(bars)} ops{measured}: makespan {span:.4g} under the fitted hardware"
        title += f", and {best.makespan:.4g} under the model"
    for name, usual in beside.items():
        title += f"; {name} takes {usual.schedule.makespan:.4g}"
        title += " and passes the memory limit" * (not usual.fits)
    axes.set_title(title, loc="left")
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    return figure


def _draw_memory(axes: Axes, result: Result) -> None:
    for use in memory.over_time(result):
        colour = style.device_colour(use.device)
        axes.step(use.times, use.levels, where="post", color=colour, label=f"device {use.device}")
        if use.limit < math.inf:
            axes.axhline(use.limit, color=colour, ls="--", lw=0.8)
    axes.set_ylabel("memory" + " (limits dashed)" * (result.hardware.memory is not None))
    axes.set_ylim(bottom=0)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=8, frameon=False, fontsize=8)
