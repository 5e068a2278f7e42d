"""Reads one value of an attribute: a number, an id or an amount of memory."""

import contextlib
import math
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxsched.utils.errors import plain

Runtime = float | Mapping[Any, float]

_TYPOGRAPHY = str.maketrans("\N{MINUS SIGN}\N{FULLWIDTH FULL STOP}", "-.")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)


class UnreadMemory(str):
    """A file's `memory` or `output_size` that is no amount. It matters only once it counts."""


class Doubts(NamedTuple):
    """What a reader could not settle. Each is refused once a search depends on it."""

    transfers: str | None = None  # why the edges' sizes may be wrong
    tensors: str | None = None  # why tensors cannot be counted as memory


class SharedMemory(NamedTuple):
    """Weights that several ops read. Each device that runs one of those holds them once."""

    size: float
    ops: Sequence[Any]


def to_number(value: Any) -> Any:
    """Converts text that spells a number. Anything else is left for `Graph` to judge."""
    if isinstance(value, str):
        text = value.strip().translate(_TYPOGRAPHY)
        return float(text) if _NUMBER.fullmatch(text) else value
    if isinstance(value, Mapping):
        return {name: to_number(entry) for name, entry in value.items()}
    return plain(value)


def as_id(op: Any) -> Any:
    """networkx allows a tuple as a node, and JSON turns that into a list. Both become one text."""

    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list | tuple) else plain(value)

    return str(frozen(op)) if isinstance(op, list | tuple) else op


def as_memory(value: Any) -> float | None:
    """Returns `value` if it is a finite number."""
    value = plain(value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        with contextlib.suppress(OverflowError):
            return float(value) if math.isfinite(value) else None
    return None
