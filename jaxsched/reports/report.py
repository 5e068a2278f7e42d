"""One self-contained HTML page about a result."""

import math
import string
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxsched.problem.result import Result, describe_estimate, shows_lifetimes
from jaxsched.problem.schedule import Baseline
from jaxsched.reports import chart, measured, memory, style
from jaxsched.reports.chart import Bar, lay_out
from jaxsched.reports.markup import figure, label, tag, ticks
from jaxsched.reports.memory import MemoryUse
from jaxsched.search.analysis import baselines

_MARGIN, _ROW, _BAR, _CHARACTER = 76, 48, 28, 7.5  # pixels
_WIDTHS, _LONGEST_NAME = (1080, 8000), 16  # of the chart in pixels, and in characters
_MOST_TRANSFERS = 5000
_MOST_LIVE = 20  # rows for a device's peak


def render(result: Result, beside: Mapping[str, Baseline] | None = None) -> str:
    """Returns the page. By default it has the usual heuristics `beside` the result."""
    best, beside = result.best, beside or baselines.beside(result)
    facts = {
        "ops": result.graph.num_ops,
        "devices": result.num_devices,
        "makespan": figure(best.makespan),
        "speedup": f"{best.speedup:.3f}",
        "lower bound": figure(result.lower_bound),
        "measured": figure(best.measured),
        "measurements": len(result.measurements),
    }
    if result.estimate:
        facts |= describe_estimate(result.estimate)
    rows = []
    for rank, one in enumerate(result.candidates):
        cells = rank, figure(one.makespan), f"{one.speedup:.3f}", figure(one.measured), one.source
        rows.append(tag("tr", *(tag("td", cell) for cell in cells), class_="best" * (one is best)))
    template = string.Template(Path(__file__).with_suffix(".html").read_text(encoding="utf-8"))
    return template.substitute(
        summary="".join(
            tag("div", tag("dt", name), tag("dd", value)) for name, value in facts.items()
        ),
        measured=measured.section(result, beside),
        basis=chart.basis(result),
        comparison=_comparison(result, beside),
        legend=_legend(result),
        gantt=_gantt(result),
        memory=_memory(result) if shows_lifetimes(result) else "",
        scatter=_scatter(result),
        candidates="\n".join(rows),
    )


def _comparison(result: Result, beside: Mapping[str, Baseline]) -> str:
    """A bar for the makespan of each usual method, and of the best schedule and the bound."""
    best = result.best.makespan
    rows = [("jaxsched", best, "", style.CRITICAL)]
    for name, (usual, fits) in beside.items():
        note = f"{usual.makespan / (best or 1) - 1:+.1%}" + ", over the memory limit" * (not fits)
        rows.append((name, usual.makespan, note, style.OP))
    rows.append(("lower bound", result.lower_bound, "", style.FAINT))
    longest, shapes = max(makespan for _, makespan, *_ in rows) or 1.0, []
    for number, (name, makespan, note, colour) in enumerate(rows):
        top, length = number * _BAR, makespan / longest * 560
        shapes += [
            label(name, 104, top + 16, "end"),
            tag("rect", x=112, y=top, width=length, height=_BAR - 6, fill=colour),
            label(figure(makespan) + f" ({note})" * bool(note), 120 + length, top + 16, "start"),
        ]
    return tag(
        "svg", *shapes, width=960, height=len(rows) * _BAR, role="img", aria_label="Makespans"
    )


def _legend(result: Result) -> str:
    entries = style.colouring(lay_out(result)[0]).legend.items()
    return " ".join(tag("span", name, style=f"background: {colour}") for name, colour in entries)


def _width(bars: list[Bar]) -> int:
    """Wide enough for the names of most ops, if scrolling within reason allows that."""
    span = max(bar.finish for bar in bars)
    needed = [
        min(len(str(bar.op)), _LONGEST_NAME) * _CHARACTER * span / (bar.finish - bar.start)
        for bar in bars
        if bar.finish > bar.start
    ]
    return int(np.clip(np.percentile(needed or [0], 60, method="lower"), *_WIDTHS))


def _gantt(result: Result) -> str:
    bars, transfers = lay_out(result)
    width, bottom = _width(bars), result.num_devices * _ROW
    span, colours, labels = (
        chart.span(bars),
        style.colouring(bars),
        style.device_labels(result),
    )
    margin = round(16 + _CHARACTER * max(len(line) for lines in labels for line in lines))

    def x(time: float) -> float:
        return margin + time / span * width

    def y(device: int) -> float:
        return (device + 0.5) * _ROW

    shapes = [
        label(line, margin - 8, y(device) + 11 + 14 * number - 7 * len(lines), "end")
        for device, lines in enumerate(labels)
        for number, line in enumerate(lines)
    ]
    for time in ticks(0, span, width // 110):
        shapes.append(tag("path", d=f"M{x(time):.1f} 0V{bottom}", stroke=style.FAINT))
        shapes.append(label(f"{time:.10g}", x(time), bottom + 16))
    for source, target, arrival, size, critical in transfers:
        if critical or len(transfers) <= _MOST_TRANSFERS:
            sent, received = (x(source.finish), y(source.device)), (x(arrival), y(target.device))
            shapes.append(
                tag(
                    "path",
                    d="M{:.1f} {}L{:.1f} {}".format(*sent, *received),
                    stroke=style.CRITICAL_TRANSFER if critical else style.TRANSFER,
                    opacity=1 if critical else style.transfer_opacity(len(transfers)),
                    data_tip=f"{source.op} \N{RIGHTWARDS ARROW} {target.op}\n"
                    f"size {size:g}, arrives at {arrival:.6g}",
                )
            )
    for op, device, start, finish, overhead, _ in bars:
        length, box = (
            x(finish) - x(start),
            {"x": x(start), "y": y(device) - _BAR / 2, "height": _BAR},
        )
        tip = f"{op}\ndevice {device}, {start:.6g} to {finish:.6g}"
        shapes.append(
            tag("rect", **box, width=max(length - 1, 1), fill=colours.of[op], data_tip=tip)
        )
        if overhead:
            length_of_it, tip = x(overhead) - x(0), f"{tip}\noverhead {overhead:.6g}"
            shapes.append(tag("rect", **box, width=length_of_it, fill=style.OVERHEAD, data_tip=tip))
        if name := style.label(op, length / _CHARACTER):
            shapes.append(label(name, x(start) + length / 2, y(device) + 4))
    return tag(
        "svg",
        *shapes,
        width=width + margin + 30,
        height=bottom + 24,
        role="img",
        aria_label="Gantt chart",
    )


def _memory(result: Result) -> str:
    uses = memory.over_time(result)
    return tag(
        "section",
        tag("h2", "Memory over time"),
        tag("p", f"It counts {result.peak_memory_counts}."),
        tag("div", _memory_curves(uses, uses[0].times[-1] or 1.0), class_="scroll"),
        *(_live_at_peak(use) for use in uses if use.live),
        id="memory",
    )


def _memory_curves(uses: list[MemoryUse], span: float) -> str:
    (left, width, top, bottom), shapes = (_MARGIN, _WIDTHS[0], 10, 230), []
    most = max(v for use in uses for v in (*use.levels, use.limit) if v < math.inf) or 1.0

    def y(level: float) -> str:
        return f"{bottom - level / most * (bottom - top):.1f}"

    for level in ticks(0, most, 6):
        shapes.append(tag("path", d=f"M{left} {y(level)}h{width}", stroke=style.FAINT))
        shapes.append(label(f"{level:.4g}", left - 6, float(y(level)) + 4, "end"))
    for time in ticks(0, span, width // 110):
        shapes.append(label(f"{time:.10g}", left + time / span * width, bottom + 16))
    for use in uses:
        pairs = zip(use.times, use.levels, strict=True)
        steps = "".join(f"H{left + time / span * width:.1f}V{y(level)}" for time, level in pairs)
        line = {"stroke": style.device_colour(use.device), "fill": "none"}
        tip = f"device {use.device}\npeak {figure(max(use.levels))}"
        shapes.append(tag("path", d=f"M{left} {y(0)}{steps}", **line, data_tip=tip))
        if use.limit < math.inf:
            across, tip = f"M{left} {y(use.limit)}h{width}", f"limit {figure(use.limit)}"
            shapes.append(tag("path", d=across, **line, stroke_dasharray="6 4", data_tip=tip))
    size = {"width": left + width + 30, "height": bottom + 24}
    return tag("svg", *shapes, **size, role="img", aria_label="Memory over time")


def _live_at_peak(use: MemoryUse) -> str:
    shown, rest = use.live[:_MOST_LIVE], use.live[_MOST_LIVE:]
    rows = [(one.what, figure(one.size)) for one in shown]
    rows += [(f"{len(rest)} smaller ones", figure(sum(one.size for one in rest)))] * bool(rest)
    swatch = tag("span", "\N{BLACK SQUARE} ", style=f"color: {style.device_colour(use.device)}")
    heading = f"Device {use.device} peaks at {figure(max(use.levels))}, during {use.peak_op}"
    table = tag("table", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("details", tag("summary", swatch, heading), table)


def _scatter(result: Result) -> str:
    timed = [(rank, one) for rank, one in enumerate(result.candidates) if one.measured is not None]
    if not timed:
        return tag("p", "Nothing was measured.")
    points = np.array([(one.makespan, one.measured) for _, one in timed])
    low, spread = points.min(axis=0), np.ptp(points, axis=0)
    spread = np.where(spread > 1e-9 * low, spread, np.maximum(0.1 * low, 1e-300))
    left, bottom, extent = _MARGIN + 10, 300, np.array([480, -270])
    shapes = [
        tag("path", d=f"M{left} 20V{bottom + 10}H{left + 510}", fill="none", stroke=style.TRANSFER),
        label("makespan under the model", left + 255, bottom + 48),
        label("measured", left, 12),
    ]
    for model in ticks(low[0], low[0] + spread[0], 6):
        across = (model - low[0]) / spread[0] * extent[0]
        shapes.append(label(f"{model:.10g}", left + 15 + across, bottom + 28))
    for actual in ticks(low[1], low[1] + spread[1], 6):
        up = (actual - low[1]) / spread[1] * extent[1]
        shapes.append(label(f"{actual:.10g}", left - 6, bottom + up + 4, "end"))
    for (rank, one), (across, up) in zip(timed, (points - low) / spread * extent, strict=True):
        tip = f"candidate {rank}\nmodel {figure(one.makespan)}, measured {figure(one.measured)}"
        colour, radius = (style.CRITICAL_TRANSFER, 7) if one is result.best else ("#3182bd", 4)
        shapes.append(
            tag(
                "circle",
                cx=left + 15 + across,
                cy=bottom + up,
                r=radius,
                fill=colour,
                opacity=0.7,
                data_tip=tip,
            )
        )
    return tag("svg", *shapes, width=640, height=bottom + 56, role="img", aria_label="Scatter plot")
