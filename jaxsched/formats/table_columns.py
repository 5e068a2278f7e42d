"""Finds a table's columns by name, and reads their numbers however they are spelled."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from jaxsched.problem.attributes import fold, to_number
from jaxsched.problem.errors import InputError, brief

_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}
_SPACED_DIGITS = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")


class Header(NamedTuple):
    """Where a table starts and how it is spelled."""

    delimiter: str
    row: int
    cells: list[str]


def heading(cell: str) -> str:
    """Drops a unit, as in `Runtime (ms)`."""
    return fold(re.split(r"[(\[]", cell)[0])


def find_column(header: Header, names: Sequence[str]) -> int:
    """Returns the column with the first of `names` that any has."""
    headings = [heading(cell) for cell in header.cells]
    for name in map(heading, names):
        if headings.count(name) > 1:
            raise InputError(f"the header has two columns named {name}")
        if name in headings:
            return headings.index(name)
    raise InputError(f"the header {brief(header.cells)} has no column named {' or '.join(names)}")


def read_numbers(
    rows: dict[int, list[str]],
    column: int,
    header: Header,
    blank: str = "",
    like: Collection[int] = (),
) -> list[float]:
    """Reads a column whose own values show whether a comma or a point marks the decimals.

    If they do not, the columns that it is `like` may.
    """
    cells = {line: _SPACED_DIGITS.sub("", row[column]) or blank for line, row in rows.items()}
    marks = {_decimal_mark(cell) for cell in cells.values()} - {None}
    marks = marks or {_decimal_mark(row[other]) for row in rows.values() for other in like} - {None}
    doubtful = "," if header.delimiter != ";" else "."
    decimal = "," if marks == {","} or (not marks and header.delimiter == ";") else "."
    numbers = []
    for line, cell in cells.items():
        place = f"line {line}: {header.cells[column].strip()} {brief(rows[line][column])}"
        if not marks and doubtful in cell:
            raise InputError(
                f"{place} may hold a decimal or a thousands mark; "
                "drop a thousands mark, or add a fourth decimal"
            )
        whole, _, fraction = cell.partition(decimal)
        grouping = ",.".replace(decimal, "")
        if _GROUPED[grouping].fullmatch(whole):
            whole = whole.replace(grouping, "")
        elif grouping in whole:
            raise InputError(f"{place} mixes decimal commas and points with the rest of its column")
        number = to_number(f"{whole}.{fraction}" if fraction else whole)
        if isinstance(number, str):
            raise InputError(f"{place} is not a number")
        numbers.append(number)
    return numbers


def _decimal_mark(cell: str) -> str | None:
    """Returns the decimal mark that this number proves, if it proves one."""
    marks = re.findall(r"[,.]", cell)
    if not marks or (len(marks) == 1 and _GROUPED[marks[0]].fullmatch(cell)):
        return None
    return marks[-1] if marks.count(marks[-1]) == 1 else ",.".replace(marks[-1], "")
