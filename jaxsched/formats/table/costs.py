"""A table's runtimes, in one column or in one for each device or kind, and its memory."""

import re
import warnings
from collections.abc import Collection
from typing import Any

from jaxsched.attributes import memory, units
from jaxsched.attributes.vocabulary import (
    LIKE_MONEY,
    LONG_TIME_NAMES,
    TIME_NAMES,
    UNIT_NAMES,
    fold,
    key,
    time_unit,
)
from jaxsched.formats.table.columns import Header, Rows, find_column, read_amounts, read_numbers
from jaxsched.utils.errors import InputError, brief

# In order of preference: in a table, a cost beside a time is money.
RUNTIME_HEADINGS = (*TIME_NAMES, *LONG_TIME_NAMES, *UNIT_NAMES, "cost", "weight")
_RUNTIME_WORDS = (*TIME_NAMES, "cost", "weight")
_USUAL_KINDS = ("cpu", "gpu", "tpu", "npu")  # which may head a column of runtimes on their own
_NOT_DEVICES = (  # as in `Start time`
    *("start", "begin", "end", "finish", "submit", "release", "due", "wait", "setup", "transfer"),
    *("mem", "memory"),
    *("max", "mean", "avg", "total", "wall", "user", "run", "actual", "planned", "estimated"),
)
_CANNOT_RUN = ("", "n/a", "na", "nan", "inf", "x")  # folded, so a dash is among them
_NO_AMOUNT = ("", "n/a", "na")


def device_of(cell: str) -> str | None:
    """Returns the device or kind in a heading such as `runtime_gpu`, `CPU time (ms)` or `gpu`."""
    words = [word for word in re.split(r"[\s_:()\[\]@]+", cell.casefold()) if word]
    words = [word for word in words if word not in (*units.TIMES, "on", "device")]
    others = [word for word in words if word not in _RUNTIME_WORDS]
    if len(others) != 1 or others[0] in _NOT_DEVICES or LIKE_MONEY.search(cell):
        return None
    return others[0] if len(words) > 1 or others[0] in _USUAL_KINDS or others[0].isdigit() else None


def _is_shared(cell: str) -> bool:
    return key(cell) in LONG_TIME_NAMES


def find_runtime_columns(header: Header, chosen: str | None) -> dict[str | None, int]:
    """Returns the column of each device or kind, and under None the one for all devices."""
    headings = [key(cell) for cell in header.cells]
    if chosen and "," in chosen and key(chosen) not in headings:
        return {device_of(n) or n.strip(): find_column(header, [n]) for n in chosen.split(",")}
    columns: dict[str | None, int] = {}
    for index, cell in enumerate([] if chosen else header.cells):
        if (
            (device := device_of(cell))
            and not _is_shared(cell)
            and columns.setdefault(device, index) != index
        ):
            columns = {}  # so they are no devices after all
            break
    plain = [name for name in RUNTIME_HEADINGS if name in headings]
    if plain and headings.count(plain[0]) > 1 and headings.index(plain[0]) in columns.values():
        return columns  # `runtime (gpu)` and `runtime (cpu)`
    if plain or len(columns) < 2:
        shared = find_column(header, [chosen] if chosen else RUNTIME_HEADINGS)
        return {device: index for device, index in columns.items() if index != shared} | {
            None: shared
        }
    return columns


def read_runtimes(
    rows: Rows, columns: dict[str | None, int], header: Header
) -> tuple[list[Any], str | None]:
    """Returns the runtimes, and their unit if the cells name any.

    A row with no runtime for all devices has one on each device whose cell is filled.
    """
    found: dict[int, Any] = {}
    factors = _to_common_unit(columns.values(), header)
    unit = "seconds" if factors else None
    if None in columns:
        is_alone = len(columns) == 1
        filled = {line: row for line, row in rows.items() if row[columns[None]] or is_alone}
        times, own = read_amounts(filled, columns[None], header, units.TIMES if is_alone else {})
        factor, unit = factors.get(columns[None], 1), unit or own
        found = {line: time * factor for line, time in zip(filled, times, strict=True)}
    rest = {line: row for line, row in rows.items() if line not in found}
    for device, column in columns.items():
        if device is not None and any(rows[line][column] for line in rows.keys() - rest.keys()):
            warnings.warn(
                f"where {brief(header.cells[columns[None]])} is filled, "
                f"{brief(header.cells[column])} is not read",
                stacklevel=2,
            )
        filled = {line: row for line, row in rest.items() if fold(row[column]) not in _CANNOT_RUN}
        for line, time in zip(
            filled, read_numbers(filled, column, header, like=columns.values()), strict=True
        ):
            found.setdefault(line, {})[device] = time * factors.get(column, 1)
    for line in rows.keys() - found.keys():
        raise InputError(f"line {line}: the row has no runtime on any device")
    return [found[line] for line in rows], unit


def _to_common_unit(columns: Collection[int], header: Header) -> dict[int, float]:
    """Returns each column's factor to seconds, if their headings name different units."""
    named = {column: time_unit(header.cells[column]) for column in columns}
    if len(set(named.values()) - {None}) < 2:
        return {}
    for column in (column for column, unit in named.items() if not unit):
        raise InputError(f"{brief(header.cells[column])} has no unit, and the other times' differ")
    return {column: unit.size for column, unit in named.items() if unit}


def read_memory(
    rows: Rows, header: Header, runtimes: Collection[int], chosen: str | None
) -> dict[str, list[Any]]:
    """Returns the columns that may hold memory. What is no plain number stays text."""

    def read(column: int) -> list[Any]:
        filled = {line: row for line, row in rows.items() if fold(row[column]) not in _NO_AMOUNT}
        try:
            values: list[Any] = read_numbers(filled, column, header, like=runtimes)
        except InputError:
            values = [row[column] for row in filled.values()]
        return list(map(dict(zip(filled, values, strict=True)).get, rows))

    headings = [cell for column, cell in enumerate(header.cells) if column not in runtimes]
    return {name: read(header.cells.index(name)) for name in memory.names_in(headings, chosen)}
