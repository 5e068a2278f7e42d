"""Speedup, diversity and consistency against temperature."""

from __future__ import annotations

import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxsched.reports import style
from jaxsched.reports.figures import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxsched.search.analysis.sweeps import Sweep

_PANELS = {
    "speedup\n(solid: best, dashed: mean)": ("best", "mean"),
    "GED of the top k": ("ged",),
    "distance\n(solid: d_sen, dashed: d_inv)": ("d_sen", "d_inv"),
    "spread of zeta (0 is exact sampling)": ("zeta_spread",),
}
_CORRECTED_PANELS = {
    "mean speedup\n(solid: corrected, dashed: policy)": ("mean", "policy_mean"),
    "GED of the top k": ("ged",),
    "effective samples\n(under 10: add rounds)": ("effective_samples",),
    "policy\n(solid: KL, dashed: spread of zeta)": ("kl", "zeta_spread"),
}
_MOST_LINES = 10  # graphs with a colour each: Matplotlib has no more


def plot_sweep(sweep: Sweep) -> Figure:
    """Draws a sweep, with one colour per graph or, of more than ten, their median and quartiles.

    Args:
      sweep: From `jaxsched.sweep`.

    Returns:
      A Matplotlib figure of speedup, diversity and the spread of zeta against temperature. With
      corrections, it shows the policy beside the corrected samples.
    """
    titles = _CORRECTED_PANELS if "log_z" in sweep.rows[0] else _PANELS
    figure, panels = new_figure(15, 3.6, len(titles))
    temperatures, count = np.sort(sweep.temperatures), len(sweep.speedups)
    draw = _draw_each if count <= _MOST_LINES else _draw_quartiles
    for axes, (title, columns) in zip(panels, titles.items(), strict=True):
        for column, line in zip(columns, ("o-", ".--"), strict=False):
            draw(axes, temperatures, _table(sweep, column), line)
        axes.set(xscale="log", xlabel="temperature", title=title)
    panels[-1].set_yscale("symlog", linthresh=1)
    if count > _MOST_LINES:
        figure.suptitle(f"The median and the middle half of {count:,} graphs", fontsize="medium")
    elif count > 1:
        names = [
            style.label(row.get("name", row["graph"]), 30)
            for row in sweep.rows[:: len(temperatures)]
        ]
        legend = figure.legend(
            panels[0].lines[:count], names, loc="outside right upper", frameon=False
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure


def _table(sweep: Sweep, column: str) -> Float[np.ndarray, "graphs temperatures"]:
    """Returns one column of the rows, by rising temperature."""
    values = np.array([row.get(column, math.nan) for row in sweep.rows], float)
    return values.reshape(len(sweep.speedups), -1)[:, np.argsort(sweep.temperatures)]


def _draw_each(axes: Any, temperatures: np.ndarray, table: np.ndarray, line: str) -> None:
    for graph, values in enumerate(table):
        axes.plot(temperatures, values, line, color=f"C{graph}")


def _draw_quartiles(axes: Any, temperatures: np.ndarray, table: np.ndarray, line: str) -> None:
    with warnings.catch_warnings(action="ignore"):  # graphs in bands have no zeta
        low, middle, high = np.nanquantile(table, [0.25, 0.5, 0.75], axis=0)
    (drawn,) = axes.plot(temperatures, middle, line)
    axes.fill_between(temperatures, low, high, color=drawn.get_color(), alpha=0.2, linewidth=0)
