"""Curves with their spread."""

from typing import Any

import numpy as np
from jaxtyping import Float


def plot_band(axes: Any, x: Any, runs: Float[np.ndarray, "runs points"], label: str) -> None:
    """Draws the mean of several runs, and shades their range."""
    (line,) = axes.plot(x, runs.mean(axis=0), label=label)
    axes.fill_between(
        x, runs.min(axis=0), runs.max(axis=0), color=line.get_color(), alpha=0.15, linewidth=0
    )
