"""Finds a spreadsheet's row of sums, which would double the work if it were read."""

import math
from collections.abc import Collection, Iterable
from typing import Any

from jaxsched.problem.attributes import unused
from jaxsched.problem.attributes.vocabulary import fold, words
from jaxsched.utils.errors import InputError, brief

_NAMES = ("total", "totals", "grandtotal", "sum", "summe", "gesamt", "totaal", "totale")


def check(rows: Iterable[tuple[int, str, Any]], read_as: str, linked: Collection[str] = ()) -> None:
    """Refuses a row that has the name of a total, no links, and the sum of the rows above.

    Args:
      rows: The line, the name and the time of each. A time may be a dict by device.
      read_as: What a row stands for, for the warning where only its name is a total's.
      linked: The names of the rows that have links.
    """
    times = []
    for line, name, time in rows:
        times.append(time)
        if _names_a_total(name) and name not in linked and len(times) > 1:
            row = f"line {line}: {brief(name)}"
            if _last_is_sum(times):
                raise InputError(f"{row} is the sum of the rows above; remove it")
            unused.warn(f"{row} is read as {read_as}; remove it if it is a total")


def _names_a_total(name: str) -> bool:
    return fold(name).rstrip(":") in _NAMES or words(name).startswith(("total ", "subtotal"))


def _last_is_sum(runtimes: list[Any]) -> bool:
    """Whether the last row adds up the others, in any column."""
    times = [time if isinstance(time, dict) else {None: time} for time in runtimes]
    return any(
        math.isclose(2 * last, sum(row.get(device, 0) for row in times), rel_tol=1e-3)
        for device, last in times[-1].items()
    )
