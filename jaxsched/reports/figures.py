"""Matplotlib figures, made without pyplot so that no window or global state is involved."""

from __future__ import annotations

import io
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxsched.utils.errors import InputError, require
from jaxsched.utils.files import PathLike, check_writable, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

IMAGE_FORMATS = ("png", "svg", "pdf")


def new_figure(
    width: float, height: float, columns: int = 1, rows: int = 1, **options: Any
) -> tuple[Figure, Any]:
    """Returns a figure of this size in inches, and its axes."""
    figure = require("matplotlib.figure", "plot").Figure((width, height), layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def check_image_path(path: PathLike) -> str:
    """Returns the format that `path` asks for, once it is sure that it can be written."""
    require("matplotlib", "plot")
    check_writable(path)
    kind = Path(path).suffix.lower()[1:]
    if kind not in IMAGE_FORMATS:
        raise InputError(f"{path}: a picture's name must end in .png, .svg or .pdf")
    return kind


def save_figure(figure: Figure, path: PathLike) -> None:
    """Writes a figure atomically."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # one for every character
        figure.savefig(buffer, format=check_image_path(path), dpi=130)
    write_atomically(path, buffer.getvalue())
