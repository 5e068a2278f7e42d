"""Speedup, diversity and consistency against temperature."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from jaxsched.reports.figures import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxsched.analysis.sweeps import Sweep

_PANELS = {
    "speedup (solid: best, dashed: mean)": ("best", "mean"),
    "GED of the top k": ("ged",),
    "distance (solid: d_sen, dashed: d_inv)": ("d_sen", "d_inv"),
    "spread of zeta (0 is exact sampling)": ("zeta_spread",),
}


def plot_sweep(sweep: Sweep) -> Figure:
    """Draws a sweep, with one colour per graph.

    Args:
      sweep: From `jaxsched.sweep`.

    Returns:
      A Matplotlib figure of speedup, diversity and the spread of zeta against temperature.
    """
    figure, panels = new_figure(15, 3.6, len(_PANELS))
    for graph in range(len(sweep.speedups)):
        rows = sorted(
            (r for r in sweep.rows if r["graph"] == graph), key=lambda r: r["temperature"]
        )
        for axes, (title, columns) in zip(panels, _PANELS.items(), strict=True):
            for column, line in zip(columns, ("o-", ".--"), strict=False):
                name = f"graph {graph}" if column == "best" else None
                values = [row.get(column, math.nan) for row in rows]
                axes.plot(
                    [row["temperature"] for row in rows],
                    values,
                    line,
                    color=f"C{graph}",
                    label=name,
                )
            axes.set(xscale="log", xlabel="temperature", title=title)
    panels[-1].set_yscale("symlog", linthresh=1)
    if 1 < len(sweep.speedups) <= 10:
        figure.legend(loc="outside right upper", frameon=False)
    return figure
