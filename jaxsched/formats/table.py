"""A task table in CSV: id, runtime and predecessors, as spreadsheets save it."""

import csv
import io
import itertools
import re
from collections.abc import Collection
from typing import Any

from jaxsched.formats.table_columns import Header, find_column, heading, read_numbers
from jaxsched.formats.table_costs import (
    device_of,
    find_runtime_columns,
    last_is_sum,
    read_memory,
    read_runtimes,
)
from jaxsched.problem.attributes import RUNTIME_NAMES, Edge, Naming, Node, fold
from jaxsched.problem.errors import InputError, brief

_ID_NAMES = ("id", "taskid", "opid", "task", "op", "node", "job", "name", "taskname")
_PREDECESSOR_NAMES = (
    *("predecessors", "predecessor", "preds", "parents"),
    *("dependencies", "deps", "dependson"),
)
_TOTAL_NAMES = ("total", "totals", "grandtotal", "sum", "summe", "gesamt", "totaal", "totale")
_HEADER_WITHIN = 50  # rows, to leave room for a title


def find_header(text: str) -> Header | None:
    """Returns the row near the top that names the most known columns: the id and more."""
    known = {*_ID_NAMES, *RUNTIME_NAMES, *_PREDECESSOR_NAMES}
    best, most = None, 1
    for delimiter in ",;\t|":
        try:
            for row, cells in enumerate(itertools.islice(_rows(text, delimiter), _HEADER_WITHIN)):
                names = {heading(cell) for cell in cells}
                count = len(names & known) + (len(list(filter(None, map(device_of, cells)))) > 1)
                if names & set(_ID_NAMES) and count > most:
                    best, most = Header(delimiter, row, cells), count
        except csv.Error:
            continue
    return best


def read(text: str, header: Header, naming: Naming) -> tuple[list[Node], list[Edge]]:
    """Returns the nodes and edges. A `size` column is what an op sends to each successor."""
    id_column = find_column(header, _ID_NAMES)
    runtime_columns = find_runtime_columns(header, naming.runtime_attr)
    predecessor_column = find_column(header, _PREDECESSOR_NAMES)
    rows = _body(text, header)
    if not rows:
        return [], []
    ids = [cells[id_column] for cells in rows.values()]
    for line, op in zip(rows, ids, strict=True):
        if not op:
            raise InputError(f"line {line}: the row has no id")
    runtimes = read_runtimes(rows, runtime_columns, header)
    is_total = fold(ids[-1]) in _TOTAL_NAMES and last_is_sum(runtimes)
    if is_total and len(ids) > 1 and not rows[max(rows)][predecessor_column]:
        raise InputError(
            f"line {max(rows)}: {brief(ids[-1])} is the sum of the rows above; remove it"
        )
    sent: dict[str, dict[str, float]] = {}
    if naming.size_attr or "size" in map(heading, header.cells):
        size_name = naming.size_attr or "size"
        sizes = read_numbers(rows, find_column(header, [size_name]), header, blank="0")
        sent = {op: {size_name: size} for op, size in zip(ids, sizes, strict=True)}
    known, name = set(ids), naming.runtime_attr or "runtime"
    costs = zip(ids, runtimes, read_memory(rows, header, runtime_columns.values()), strict=True)
    return (
        [(op, {"memory": memory, name: runtime}) for op, runtime, memory in costs],
        [
            (predecessor, cells[id_column], sent.get(predecessor, {}))
            for line, cells in rows.items()
            for predecessor in _split(cells[predecessor_column], known, line)
        ],
    )


def _rows(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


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
