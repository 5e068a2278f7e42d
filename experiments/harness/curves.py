"""Curves with their spread."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float


class Point(NamedTuple):
    """What one run of a method came to. Its seconds leave out compiling."""

    seconds: float
    makespan: float


def plot_band(axes: Any, x: Any, runs: Float[np.ndarray, "runs points"], label: str) -> None:
    """Draws the mean of several runs, and shades their range."""
    (line,) = axes.plot(x, runs.mean(axis=0), label=label)
    axes.fill_between(
        x, runs.min(axis=0), runs.max(axis=0), color=line.get_color(), alpha=0.15, linewidth=0
    )
