"""What the chart and the report share."""

import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from jaxsched.pipelines import order
from jaxsched.problem.graph import OpId
from jaxsched.problem.result import Result, shows_memory
from jaxsched.reports.chart import Bar, memory_labels

OP, CRITICAL, TRANSFER, CRITICAL_TRANSFER = "#9ecae1", "#f4a259", "#6b7280", "#b4400b"
FAINT, OVERHEAD = "#e5e7eb", "#9e9ac8"
_DEVICES = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6b7280", "#000000"
_ACTIONS = {"F": OP, "I": CRITICAL, "W": "#a1d99b", "B": "#e7969c"}


class Colouring(NamedTuple):
    """The colour of each op, and of each meaning."""

    of: dict[OpId, str]
    legend: dict[str, str]


def colouring(bars: Sequence[Bar]) -> Colouring:
    """Colours a pipeline by action, and any other graph by its critical path."""
    extra = {"overhead": OVERHEAD} if any(bar.overhead for bar in bars) else {}
    if actions := order.actions([bar.op for bar in bars]):
        kinds = {action.kind for action in actions}
        return Colouring(
            {bar.op: _ACTIONS[action.kind] for bar, action in zip(bars, actions, strict=True)},
            {meaning: _ACTIONS[kind] for kind, meaning in order.KINDS.items() if kind in kinds}
            | extra,
        )
    colours = {bar.op: CRITICAL if bar.critical else OP for bar in bars}
    return Colouring(colours, {"op": OP, "critical path": CRITICAL} | extra)


def device_colour(device: int) -> str:
    """Returns the colour of a device's curve."""
    return _DEVICES[device % len(_DEVICES)]


def device_labels(result: Result) -> list[list[str]]:
    """Returns the lines beside each device's row: its name, and its peak memory if that matters."""
    kinds = result.hardware.kinds or [""] * result.num_devices
    names = [[f"device {number} {label(kind, 12)}".strip()] for number, kind in enumerate(kinds)]
    if not shows_memory(result):
        return names
    return [
        [*name, f"peak {text}"] for name, text in zip(names, memory_labels(result), strict=True)
    ]


def label(op: OpId, room: float) -> str:
    """Returns as much of a name as fits in `room` characters. Its end says the most."""
    name = "".join(character if character.isprintable() else " " for character in str(op))
    if len(name) <= room:
        return name
    return f"\N{HORIZONTAL ELLIPSIS}{name[1 - int(room) :]}" if room >= 7 else ""


def wrapped_label(op: OpId, room: float) -> str:
    """Returns an op's `label`, or its whole name on two lines if that fits."""
    lines = textwrap.wrap(label(op, math.inf), max(int(room), 1), break_long_words=False)
    return "\n".join(lines) if len(lines) == 2 and max(map(len, lines)) <= room else label(op, room)


def transfer_opacity(count: int) -> float:
    """Fades transfers as they multiply, so that the ops stay visible."""
    return min(0.7, max(0.08, 25 / max(count, 1)))
