"""Speedup, diversity and consistency against temperature, with the choice marked."""

from __future__ import annotations

import textwrap
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsched.reports import style
from jaxsched.reports.figures import new_figure
from jaxsched.search.analysis.sweep_result import Sweep, column, is_measured

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LINES = 10  # graphs with a colour each: Matplotlib has no more
_PANEL_INCHES = 3.8
_MOST_LINEAR = 20  # past this, a wide panel's scale is logarithmic
Table = Float[np.ndarray, "graphs temperatures"]


class _Panel(NamedTuple):
    title: str
    solid: Table
    dashed: Table | None = None
    is_ratio: bool = False  # so that graphs are averaged geometrically
    is_wide: bool = False  # its values span orders of magnitude


def plot_sweep(sweep: Sweep) -> Figure:
    """Draws a sweep: a line for each graph or, of more than ten, a band for their middle half.

    Args:
      sweep: From `jaxsched.sweep`.

    Returns:
      A Matplotlib figure of the model's speedup, any measured speedup, diversity and the spread of
      zeta against temperature, with `best_temperature` marked. Speedups are shares of each graph's
      best, so that all graphs have one scale. Corrections add their effective samples.
    """
    panels, order = _panels(sweep), np.argsort(sweep.temperatures)
    figure, all_axes = new_figure(_PANEL_INCHES * len(panels) + 1, 4.2, len(panels))
    temperatures, count = np.array(sweep.temperatures)[order], len(sweep.speedups)
    for axes, panel in zip(all_axes, panels, strict=True):
        with warnings.catch_warnings(action="ignore"):  # of graphs that lack a figure
            _draw(axes, temperatures, panel.solid[:, order], "o-", panel.is_ratio)
            if panel.dashed is not None:
                _draw(axes, temperatures, panel.dashed[:, order], "--", panel.is_ratio)
        axes.axvline(sweep.best_temperature, color=style.CRITICAL, lw=6, alpha=0.5, zorder=0)
        axes.set(xscale="log", xlabel="temperature")
        axes.set_title(panel.title, size="medium")
        if panel.is_wide and axes.get_ylim()[1] > _MOST_LINEAR:
            axes.set_yscale("symlog", linthresh=1)
        if not panel.is_ratio:
            axes.set_ylim(bottom=0)
    heading = f"Marked: {sweep.verdict}."
    heading += f" Bands hold the middle half of {count:,} graphs." * (count > _MOST_LINES)
    figure.suptitle(textwrap.fill(heading, 40 * len(panels)), fontsize="medium")
    if 1 < count <= _MOST_LINES:
        names = [style.label(row["name"], 24) for row in sweep.rows[:: len(temperatures)]]
        lines = all_axes[0].lines[: count + 1]
        legend = figure.legend(lines, [*names, "mean"], loc="outside right center", frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure


def _panels(sweep: Sweep) -> list[_Panel]:
    best, mean, is_alone = column(sweep, "best"), column(sweep, "mean"), len(sweep.speedups) == 1
    scale, share = (
        (1, "") if is_alone else (best.max(axis=1, keepdims=True), ", over each graph's best")
    )
    title = f"model's speedup{share}\n(solid: best sample, dashed: mean)"
    panels = [_Panel(title, best / scale, mean / scale, is_ratio=True)]
    if is_measured(sweep):
        times = np.maximum(column(sweep, "measured"), np.finfo(float).tiny)
        shares = np.fmin.reduce(times, axis=1, keepdims=True) / times
        panels.append(_Panel("measured speedup, over each graph's best", shares, is_ratio=True))
    panels.append(_Panel("diversity of the best samples\n(GED: 0 to 100)", column(sweep, "ged")))
    spread = column(sweep, "zeta_spread")
    if "log_z" in sweep.rows[0]:
        title = "effective samples\n(under 10, trust nothing)"
        panels.append(_Panel(title, column(sweep, "effective_samples")))
        title = "policy before corrections\n(solid: KL, dashed: spread of zeta)"
        panels.append(_Panel(title, column(sweep, "kl"), spread, is_wide=True))
    elif np.isfinite(spread).any():
        panels.append(_Panel("spread of zeta\n(0 is exact sampling)", spread, is_wide=True))
    return panels


def _draw(
    axes: Any,
    temperatures: Float[np.ndarray, "temperatures"],
    table: Table,
    line: str,
    is_ratio: bool,
) -> None:
    """Draws the graphs faintly, and their mean boldly."""
    if len(table) > _MOST_LINES:
        low, high = np.nanquantile(table, [0.25, 0.75], axis=0)
        axes.fill_between(temperatures, low, high, color="C0", alpha=0.2, linewidth=0)
    elif len(table) > 1:
        for graph, values in enumerate(table):
            axes.plot(temperatures, values, line.strip("o"), color=f"C{graph}", lw=0.9, alpha=0.8)
    mean = np.exp(np.nanmean(np.log(table), axis=0)) if is_ratio else np.nanmean(table, axis=0)
    axes.plot(temperatures, mean, line, color="black", lw=2, ms=4)
