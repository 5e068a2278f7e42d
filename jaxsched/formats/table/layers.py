"""A CSV table with a row for each layer of a model."""

from collections.abc import Sequence
from typing import Any

from jaxsched.attributes import units, unused
from jaxsched.attributes.vocabulary import key, words
from jaxsched.formats import diagnosis, text
from jaxsched.formats.table import tasks, totals
from jaxsched.formats.table.columns import Header, Rows, find_column, read_numbers, split_rows
from jaxsched.utils.errors import InputError, brief
from jaxsched.utils.files import PathLike

_HEADER_WITHIN = 10_000  # characters, to leave room for a title
_NAMES = ("name", "layer")


def read(
    path: PathLike, times: Sequence[str], amounts: Sequence[str], encoding: str | None = None
) -> dict[str, dict[str, Any]]:
    """Returns each row by its place: its `name`, and those of the columns that are filled.

    Amounts with a unit become bytes. Times keep their unit if they share one, or become seconds.
    """
    content = text.decode(text.read_bytes(path), encoding)
    if cause := diagnosis.of_text(content):
        raise InputError(cause)
    if (header := find_header(content)) is None:
        raise InputError("expected a table of layers, with the columns name and forward")
    rows, names, present = tasks.body(content, header), find_column(header, _NAMES), header.cells
    columns = {
        n: find_column(header, [n]) for n in (*times, *amounts) if key(n) in map(key, present)
    }
    for column, heading in enumerate(present):
        if heading.strip() and column not in (names, *columns.values()):
            unused.warn(f"the column {brief(heading)} of the layers is not read")
    cells = {
        name: _cells(rows, header, column, units.TIMES if name in times else units.MEMORY_SIZES)
        for name, column in columns.items()
    }
    used = {unit for name in times for _, unit in cells.get(name, {}).values()}
    if None in used and len(used) > 1:
        raise InputError("some of the times have a unit and others have none")
    records: dict[int, dict[str, Any]] = {line: {"name": row[names]} for line, row in rows.items()}
    for name, column_cells in cells.items():
        for line, (number, unit) in column_cells.items():
            is_shared = name in times and len(used) == 1
            records[line][name] = number * unit.size if unit and not is_shared else number
    forwards = ((line, row["name"], row.get("forward", 0)) for line, row in records.items())
    totals.check(forwards, "a layer")
    return {f"line {line}": record for line, record in records.items()}


def find_header(content: str) -> Header | None:
    """Returns the row near the top that names the layers and their forward times."""
    for delimiter in ",;\t|":
        for row, cells in enumerate(split_rows(content[:_HEADER_WITHIN], delimiter)):
            found = set(map(key, cells))
            if "forward" in found and found.intersection(_NAMES):
                return Header(delimiter, row, cells)
    return None


def _cells(
    rows: Rows, header: Header, column: int, known: dict[str, units.Unit]
) -> dict[int, tuple[float, units.Unit | None]]:
    """Returns the number and the unit of each filled cell. Its own unit wins over the heading's."""
    heading = header.cells[column]
    named = next((known[word] for word in words(heading).split()[1:] if word in known), None)
    own = {line: row[column] for line, row in rows.items() if units.has_unit(row[column], known)}
    bare = {line: row for line, row in rows.items() if row[column] and line not in own}
    numbers = read_numbers(bare, column, header, like=range(1, len(header.cells)))
    cells = {line: (number, named) for line, number in zip(bare, numbers, strict=True)}
    for line, number in zip(bare, numbers, strict=True):
        if own and number and not named:
            raise InputError(f"line {line}: {heading} has no unit, unlike line {min(own)}")
    return cells | {line: units.amount(cell, known) for line, cell in own.items()}
