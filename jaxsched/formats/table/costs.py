"""A table's runtimes, in one column or in one for each device or kind, and its memory."""

from collections.abc import Collection
from typing import Any, NamedTuple

from jaxsched.formats.table.columns import Header, Rows, find_column, read_amounts, read_numbers
from jaxsched.problem.attributes import memory, units, unused
from jaxsched.problem.attributes.vocabulary import (
    LONG_TIME_NAMES,
    TIME_NAMES,
    UNIT_NAMES,
    device_of,
    fold,
    key,
    time_unit,
)
from jaxsched.utils.errors import InputError, brief

# In order of preference: in a table, a cost beside a time is money.
RUNTIME_HEADINGS = (*TIME_NAMES, *LONG_TIME_NAMES, *UNIT_NAMES, "cost", "weight")
_CANNOT_RUN = ("", "n/a", "na", "nan", "inf", "x")  # folded, so a dash is among them
_NO_AMOUNT = ("", "n/a", "na")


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
    rows: Rows, columns: dict[str | None, int], header: Header, known: dict[str, units.Unit]
) -> tuple[list[Any], str | None]:
    """Returns the runtimes, and their unit if the cells name any.

    A row with no runtime for all devices has one on each device whose cell is filled.
    """
    found: dict[int, Any] = {}
    if list(columns) == [None]:
        return read_amounts(rows, columns[None], header, known)
    spelled, factors, unit = _in_one_unit(rows, columns.values(), header, known)
    if None in columns:
        shared = columns[None]
        found = {line: time for (line, column), time in spelled.items() if column == shared}
        filled = {line: row for line, row in rows.items() if row[shared] and line not in found}
        for line, time in zip(filled, read_numbers(filled, shared, header), strict=True):
            found[line] = time * factors.get(shared, 1)
    rest = {line: row for line, row in rows.items() if line not in found}
    for device, column in columns.items():
        if device is not None and any(rows[line][column] for line in rows.keys() - rest.keys()):
            unused.refuse(
                f"{brief(header.cells[columns[None]])} and {brief(header.cells[column])} both give "
                "a row's runtime; --runtime_attr names the columns to use",
                header.cells[column],
            )
        filled = {line: row for line, row in rest.items() if fold(row[column]) not in _CANNOT_RUN}
        bare = {line: row for line, row in filled.items() if (line, column) not in spelled}
        times = read_numbers(bare, column, header, like=columns.values())
        for line, time in zip(bare, times, strict=True):
            found.setdefault(line, {})[device] = time * factors.get(column, 1)
        for line in filled.keys() - bare.keys():
            found.setdefault(line, {})[device] = spelled[line, column]
    for line in rows.keys() - found.keys():
        raise InputError(f"line {line}: the row has no runtime on any device")
    return [found[line] for line in rows], unit


class _Scale(NamedTuple):
    """How the times in several columns come to share a unit."""

    spelled: dict[tuple[int, int], float]  # the cells that have a unit, by line and column
    factors: dict[int, float]  # for the other cells of each column
    unit: str | None


def _in_one_unit(
    rows: Rows, columns: Collection[int], header: Header, known: dict[str, units.Unit]
) -> _Scale:
    """Keeps the unit if the cells and the headings name only one, and else takes seconds."""
    cells = {(line, column): row[column] for line, row in rows.items() for column in columns}
    own = {at: units.amount(c, known) for at, c in cells.items() if units.has_unit(c, known)}
    named = {column: time_unit(header.cells[column], known) for column in columns}
    used = {unit for unit in named.values() if unit} | {unit for _, unit in own.values()}
    if not own and len(used) < 2:
        return _Scale({}, {}, None)
    for (line, column), cell in cells.items():
        is_bare = not named[column] and (line, column) not in own
        if is_bare and any(map(str.isdigit, cell)) and fold(cell) not in (*_CANNOT_RUN, "0"):
            raise InputError(
                f"line {line}: {brief(header.cells[column])} has no unit, unlike other times"
            )
    units.check_comparable(used)
    base = used.pop() if len(used) == 1 else units.TIMES["s"]
    spelled = {place: number * (unit.size / base.size) for place, (number, unit) in own.items()}
    return _Scale(
        spelled, {c: unit.size / base.size for c, unit in named.items() if unit}, base.name
    )


def read_memory(
    rows: Rows, header: Header, runtimes: Collection[int], chosen: str | None
) -> dict[str, list[Any]]:
    """Returns the columns that may hold memory. What is no plain number stays text."""
    headings = [cell for column, cell in enumerate(header.cells) if column not in runtimes]
    names = memory.names_in(headings, chosen)
    return {name: read_bytes(rows, header.cells.index(name), header, runtimes) for name in names}


def read_bytes(rows: Rows, column: int, header: Header, like: Collection[int] = ()) -> list[Any]:
    """Returns one such column, with None for its blanks."""
    filled = {line: row for line, row in rows.items() if fold(row[column]) not in _NO_AMOUNT}
    try:
        values: list[Any] = read_numbers(filled, column, header, like=like)
    except InputError:
        values = [row[column] for row in filled.values()]
    return list(map(dict(zip(filled, values, strict=True)).get, rows))
