"""Splits a table, finds its columns by name, and reads their numbers however they are spelled."""

import csv
import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from jaxsched.problem.attributes import units
from jaxsched.problem.attributes.values import to_number
from jaxsched.problem.attributes.vocabulary import fold, key
from jaxsched.utils.errors import InputError, brief

Rows = dict[int, list[str]]  # by line number

LABEL_NAMES = ("label", "name", "taskname")
_LINE = re.compile(r".*\n|.+")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}
_NUMBER = re.compile(r"[+-]?[\d,.]+(?:[eE][+-]?\d+)?")
_SPACED_DIGITS = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")


class Header(NamedTuple):
    """Where a table starts and how it is spelled."""

    delimiter: str
    row: int
    cells: list[str]


class Amounts(NamedTuple):
    """A column's numbers, and their unit if the cells name any."""

    values: list[float]
    unit: str | None = None


def split_rows(text: str, delimiter: str, strip: bool = True) -> Any:
    """Returns a CSV reader that goes no further into `text` than it is asked to."""
    lines = (match[0] for match in _LINE.finditer(text))
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=strip)


def find_column(header: Header, names: Sequence[str]) -> int:
    """Returns the column with the first of `names` that any has, with its unit or without."""
    for name in names:
        exact = [index for index, cell in enumerate(header.cells) if fold(cell) == fold(name)]
        found = exact or [i for i, cell in enumerate(header.cells) if key(cell) == key(name)]
        if len(found) > 1:
            raise InputError(f"the header has two columns named {key(name)}")
        if found:
            return found[0]
    shown = " or ".join(names[:5])
    raise InputError(f"the header {brief(header.cells)} has no column named {shown}")


def read_amounts(
    rows: Rows, column: int, header: Header, known: dict[str, units.Unit], blank: str = ""
) -> Amounts:
    """Reads a column of plain numbers, or of amounts in the `known` units."""
    lines, name = list(rows), header.cells[column].strip()
    cells = [row[column] or blank for row in rows.values()]
    values, unit = units.convert(cells, known, lambda index: f"line {lines[index]}: {name}")
    return Amounts(values if unit else read_numbers(rows, column, header, blank), unit)


def read_numbers(
    rows: Rows,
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
    if not _NUMBER.fullmatch(_SPACED_DIGITS.sub("", cell)):  # such as the name `layers.0`
        return None
    return marks[-1] if marks.count(marks[-1]) == 1 else ",.".replace(marks[-1], "")
