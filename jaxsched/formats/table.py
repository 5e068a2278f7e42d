"""A task table in CSV: id, runtime and predecessors, as spreadsheets save it."""

import csv
import io
import itertools
import math
import re
import warnings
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
_USUAL_KINDS = ("cpu", "gpu", "tpu", "npu")  # which may head a column of runtimes on their own
_UNITS = ("ns", "us", "\N{MICRO SIGN}s", "ms", "s", "sec", "seconds", "min", "h", "hours", "days")
_NOT_DEVICES = (  # as in `Start time`
    *("start", "begin", "end", "finish", "submit", "release", "due", "wait", "setup", "transfer"),
    *("max", "mean", "avg", "total", "wall", "user", "run", "actual", "planned", "estimated"),
)
_CANNOT_RUN = ("", "n/a", "na", "nan", "inf", "x")  # folded, so a dash is among them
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
                count = len(names & known) + (len(list(filter(None, map(_device, cells)))) > 1)
                if names & set(_ID_NAMES) and count > most:
                    best, most = Header(delimiter, row, cells), count
        except csv.Error:
            continue
    return best


def read(text: str, header: Header, naming: Naming) -> tuple[list[Node], list[Edge]]:
    """Returns the nodes and edges. A `size` column is what an op sends to each successor."""
    id_column = _column(header, _ID_NAMES)
    runtime_columns = _runtime_columns(header, naming.runtime_attr)
    predecessor_column = _column(header, _PREDECESSOR_NAMES)
    rows = _body(text, header)
    if not rows:
        return [], []
    ids = [cells[id_column] for cells in rows.values()]
    for line, op in zip(rows, ids, strict=True):
        if not op:
            raise InputError(f"line {line}: the row has no id")
    runtimes = _runtimes(rows, runtime_columns, header)
    least = [min(time.values()) if isinstance(time, dict) else time for time in runtimes]
    is_total = fold(ids[-1]) in _TOTAL_NAMES and math.isclose(
        2 * least[-1], sum(least), rel_tol=1e-3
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
    known, name = set(ids), naming.runtime_attr or "runtime"
    costs = zip(ids, runtimes, _memory(rows, header), strict=True)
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


def _device(cell: str) -> str | None:
    """Returns the device or kind in a heading such as `runtime_gpu`, `CPU time (ms)` or `gpu`."""
    words = [word for word in re.split(r"[\s_:()\[\]@]+", cell.casefold()) if word]
    words = [word for word in words if word not in (*_UNITS, "on", "device")]
    others = [word for word in words if word not in RUNTIME_NAMES[:-1]]
    if len(others) != 1 or others[0] in _NOT_DEVICES:
        return None
    return others[0] if len(words) > 1 or others[0] in _USUAL_KINDS or others[0].isdigit() else None


def _runtime_columns(header: Header, chosen: str | None) -> dict[str | None, int]:
    """Returns the column of each device or kind, and under None the one for all devices."""
    headings = [_heading(cell) for cell in header.cells]
    if chosen and "," in chosen and _heading(chosen) not in headings:
        return {_device(n) or n.strip(): _column(header, [n]) for n in chosen.split(",")}
    columns: dict[str | None, int] = {}
    for index, cell in enumerate([] if chosen else header.cells):
        if (device := _device(cell)) and columns.setdefault(device, index) != index:
            columns = {}  # so they are no devices after all
            break
    plain = [name for name in RUNTIME_NAMES[:-1] if name in headings]
    if plain and headings.count(plain[0]) > 1 and headings.index(plain[0]) in columns.values():
        return columns  # `runtime (gpu)` and `runtime (cpu)`
    if plain or len(columns) < 2:
        shared = _column(header, [chosen] if chosen else RUNTIME_NAMES[:-1])
        return {device: index for device, index in columns.items() if index != shared} | {
            None: shared
        }
    return columns


def _runtimes(
    rows: dict[int, list[str]], columns: dict[str | None, int], header: Header
) -> list[Any]:
    """A row with no runtime for all devices has one on each device whose cell is filled."""
    found: dict[int, Any] = {}
    if None in columns:
        is_alone = len(columns) == 1
        filled = {line: row for line, row in rows.items() if row[columns[None]] or is_alone}
        found = dict(zip(filled, _numbers(filled, columns[None], header), strict=True))
    rest = {line: row for line, row in rows.items() if line not in found}
    for device, column in columns.items():
        if device is not None and any(rows[line][column] for line in rows.keys() - rest.keys()):
            warnings.warn(
                f"where {brief(header.cells[columns[None]])} is filled, "
                f"{brief(header.cells[column])} is not read",
                stacklevel=2,
            )
        filled = {line: row for line, row in rest.items() if fold(row[column]) not in _CANNOT_RUN}
        for line, time in zip(filled, _numbers(filled, column, header), strict=True):
            found.setdefault(line, {})[device] = time
    for line in rows.keys() - found.keys():
        raise InputError(f"line {line}: the row has no runtime on any device")
    return [found[line] for line in rows]


def _memory(rows: dict[int, list[str]], header: Header) -> list[Any]:
    """What is no number stays text, which matters only once a limit is set."""
    headings = [_heading(cell) for cell in header.cells]
    if "memory" not in headings:
        return [None] * len(rows)
    column = headings.index("memory")
    try:
        return _numbers(rows, column, header, blank="0")
    except InputError:
        return [row[column] or None for row in rows.values()]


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
