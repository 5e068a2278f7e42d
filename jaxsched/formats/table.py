"""A task table in CSV: id, runtime and predecessors, as spreadsheets save it."""

import csv
import io
import itertools
import math
import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from jaxsched.problem.attributes import RUNTIME_NAMES, Edge, Naming, Node, fold, to_number
from jaxsched.problem.errors import InputError, brief

_ID_NAMES = ("id", "taskid", "opid", "task", "op", "node", "job", "name", "taskname")
_PREDECESSOR_NAMES = (
    *("predecessors", "predecessor", "preds", "parents"),
    *("dependencies", "deps", "dependson"),
)
_TOTAL_NAMES = ("total", "totals", "grandtotal", "sum", "summe", "gesamt", "totaal", "totale")
_HEADER_WITHIN = 50  # rows, to leave room for a title
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}
_SPACED_DIGITS = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")


class Header(NamedTuple):
    """Where a table starts and how it is spelled."""

    delimiter: str
    row: int
    cells: list[str]


def find_header(text: str) -> Header | None:
    """Returns the row near the top that names the most known columns: the id and more."""
    known = {*_ID_NAMES, *RUNTIME_NAMES, *_PREDECESSOR_NAMES}
    best, most = None, 1
    for delimiter in ",;\t|":
        try:
            for row, cells in enumerate(itertools.islice(_rows(text, delimiter), _HEADER_WITHIN)):
                names = {_heading(cell) for cell in cells}
                if names & set(_ID_NAMES) and len(names & known) > most:
                    best, most = Header(delimiter, row, cells), len(names & known)
        except csv.Error:
            continue
    return best


def read(text: str, header: Header, naming: Naming) -> tuple[list[Node], list[Edge]]:
    """Returns the nodes and edges. A `size` column is what an op sends to each successor."""
    runtime_names = [naming.runtime_attr] if naming.runtime_attr else RUNTIME_NAMES[:-1]
    id_column = _column(header, _ID_NAMES)
    runtime_column = _column(header, runtime_names)
    predecessor_column = _column(header, _PREDECESSOR_NAMES)
    rows = _body(text, header)
    if not rows:
        return [], []
    ids = [cells[id_column] for cells in rows.values()]
    for line, op in zip(rows, ids, strict=True):
        if not op:
            raise InputError(f"line {line}: the row has no id")
    runtimes = _numbers(rows, runtime_column, header)
    is_total = fold(ids[-1]) in _TOTAL_NAMES and math.isclose(
        2 * runtimes[-1], sum(runtimes), rel_tol=1e-3
    )
    if is_total and len(ids) > 1 and not rows[max(rows)][predecessor_column]:
        raise InputError(
            f"line {max(rows)}: {brief(ids[-1])} is the sum of the rows above; remove it"
        )
    sent: dict[str, dict[str, float]] = {}
    if naming.size_attr or "size" in map(_heading, header.cells):
        size_name = naming.size_attr or "size"
        sizes = _numbers(rows, _column(header, [size_name]), header, blank="0")
        sent = {op: {size_name: size} for op, size in zip(ids, sizes, strict=True)}
    known = set(ids)
    return (
        [(op, {runtime_names[0]: runtime}) for op, runtime in zip(ids, runtimes, strict=True)],
        [
            (predecessor, cells[id_column], sent.get(predecessor, {}))
            for line, cells in rows.items()
            for predecessor in _split(cells[predecessor_column], known, line)
        ],
    )


def _rows(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _heading(cell: str) -> str:
    """Drops a unit, as in `Runtime (ms)`."""
    return fold(re.split(r"[(\[]", cell)[0])


def _column(header: Header, names: Sequence[str]) -> int:
    headings = [_heading(cell) for cell in header.cells]
    for name in map(_heading, names):
        if headings.count(name) > 1:
            raise InputError(f"the header has two columns named {name}")
        if name in headings:
            return headings.index(name)
    raise InputError(f"the header {brief(header.cells)} has no column named {' or '.join(names)}")


def _body(text: str, header: Header) -> dict[int, list[str]]:
    """Returns the rows that are not blank, by line number, each as wide as the header."""
    reader, rows = _rows(text, header.delimiter), {}
    width = max(index + 1 for index, cell in enumerate(header.cells) if cell.strip())
    try:
        for raw in itertools.islice(reader, header.row + 1, None):
            cells = [cell.strip() for cell in raw]
            if any(cells[width:]):
                raise InputError(
                    f"line {reader.line_num}: the row has more cells than the header; "
                    f"put quotes around a cell that holds {header.delimiter!r}"
                )
            if any(cells):
                rows[reader.line_num] = cells + [""] * (width - len(cells))
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: invalid CSV: {error}") from None
    if text.count('"') % 2 and any("\n" in cell for cell in raw):
        raise InputError(f"line {max(rows)}: a quote that opens above is never closed")
    return rows


def _numbers(
    rows: dict[int, list[str]], column: int, header: Header, blank: str = ""
) -> list[float]:
    """Reads a column whose own values show whether a comma or a point marks the decimals."""
    cells = {line: _SPACED_DIGITS.sub("", row[column]) or blank for line, row in rows.items()}
    marks = {_decimal_mark(cell) for cell in cells.values()} - {None}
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


def _split(cell: str, known: Collection[str], line: int) -> list[str]:
    """Splits a list of ids. Ids may themselves hold spaces or separators."""
    if cell in known:
        return [cell]
    if cell in ("", "-"):
        return []
    for separator in (";", r"\|", ",", r"[;|,\n]", r"[;|,\s]"):
        parts = [part.strip() for part in re.split(separator, cell) if part.strip()]
        if all(part in known for part in parts):
            return parts
    unknown = next(part for part in parts if part not in known)
    raise InputError(
        f"line {line}: unknown op {brief(unknown)} among the predecessors {brief(cell)}"
    )
