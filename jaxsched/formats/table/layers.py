"""A CSV table with a row for each layer of a model."""

import difflib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxsched.formats import diagnosis, text
from jaxsched.formats.table import tasks, totals
from jaxsched.formats.table.columns import Header, Rows, find_column, read_numbers, split_rows
from jaxsched.problem.attributes import units, unused
from jaxsched.problem.attributes.vocabulary import fold, key, words
from jaxsched.utils.errors import InputError, brief
from jaxsched.utils.files import PathLike

_HEADER_WITHIN = 10_000  # characters, to leave room for a title
_NAMES = ("name", "layer")
_LIKENESS = 0.8  # from which a heading is taken for a misspelling
_LIKE_MEMORY = re.compile(r"\b(mem|memory|v?ram|hbm|bytes|[kmgt]i?b|weights|activations?)\b")


class LayerTable(NamedTuple):
    """What a file holds."""

    rows: dict[str, dict[str, Any]]  # by place: a `name`, and those of the columns that are filled
    units: str  # in words


def read(
    path: PathLike, times: Sequence[str], amounts: Sequence[str], encoding: str | None = None
) -> LayerTable:
    """Reads the columns `times` and `amounts`.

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
            _check_unread(heading, [name for name in (*times, *amounts) if name not in columns])
    cells = {
        name: _cells(rows, header, column, units.TIMES if name in times else units.MEMORY_SIZES)
        for name, column in columns.items()
    }
    used = {unit for name in times for _, unit in cells.get(name, {}).values()}
    if None in used and len(used) > 1:
        raise InputError("some of the times have a unit and others have none")
    units.check_comparable(filter(None, used))
    records: dict[int, dict[str, Any]] = {line: {"name": row[names]} for line, row in rows.items()}
    for name, column_cells in cells.items():
        for line, (number, unit) in column_cells.items():
            is_shared = name in times and len(used) == 1
            records[line][name] = number * unit.size if unit and not is_shared else number
    forwards = ((line, row["name"], row.get("forward", 0)) for line, row in records.items())
    totals.check(forwards, "a layer")
    by_place = {f"line {line}": record for line, record in records.items()}
    sizes = {unit for name in amounts for _, unit in cells.get(name, {}).values()}
    return LayerTable(by_place, _describe(used, sizes))


def find_header(content: str) -> Header | None:
    """Returns the row near the top that names the layers and their forward times."""
    for delimiter in ",;\t|":
        for row, cells in enumerate(split_rows(content[:_HEADER_WITHIN], delimiter)):
            found = set(map(key, cells))
            if "forward" in found and found.intersection(_NAMES):
                return Header(delimiter, row, cells)
    return None


def _check_unread(heading: str, absent: Sequence[str]) -> None:
    """Refuses a heading that may be meant as one of the `absent` columns."""
    names = {key(name): name for name in absent}
    like = difflib.get_close_matches(key(heading), names, n=1, cutoff=_LIKENESS)
    meant = [names[one] for one in like] or [
        name for name in absent if "memory" in name and _LIKE_MEMORY.search(words(heading))
    ]
    if meant:
        raise InputError(
            f"the column {brief(heading)} is not read; name it {' or '.join(meant)}, or remove it"
        )
    unused.warn(f"the column {brief(heading)} of the layers is not read")


def _cells(
    rows: Rows, header: Header, column: int, known: dict[str, units.Unit]
) -> dict[int, tuple[float, units.Unit | None]]:
    """Returns the number and the unit of each filled cell. Its own unit wins over the heading's."""
    heading = header.cells[column]
    named = _unit_of(heading, known)
    own = {line: row[column] for line, row in rows.items() if units.has_unit(row[column], known)}
    bare = {line: row for line, row in rows.items() if row[column] and line not in own}
    others = set(range(len(header.cells))) - {find_column(header, _NAMES)}
    numbers = read_numbers(bare, column, header, like=others)
    cells = {line: (number, named) for line, number in zip(bare, numbers, strict=True)}
    for line, number in zip(bare, numbers, strict=True):
        if own and number and not named:
            raise InputError(f"line {line}: {heading} has no unit, unlike line {min(own)}")
    return cells | {line: units.amount(cell, known) for line, cell in own.items()}


def _unit_of(heading: str, known: dict[str, units.Unit]) -> units.Unit | None:
    """Returns the unit in a heading. One that is not understood would scale every number."""
    found = [known[word] for word in words(heading).split()[1:] if word in known]
    if not found and key(heading) != fold(heading):
        usual = ", ".join(dict.fromkeys(unit.name for unit in known.values()))
        raise InputError(f"the heading {brief(heading)} has a unit that is none of {usual}")
    return found[0] if found else None


def _describe(times: set[units.Unit | None], sizes: set[units.Unit | None]) -> str:
    named_times, named_sizes = (sorted(u.name for u in some if u) for some in (times, sizes))
    parts = [f"times in {named_times[0]}" if named_times else "times without a unit"]
    if len(named_times) > 1:
        parts = [f"times in seconds, from {' and '.join(named_times)}"]
    if named_sizes:
        bare = ", and plain numbers as bytes" * (None in sizes)
        parts.append(f"memory and sizes in bytes, from {' and '.join(named_sizes)}{bare}")
    return "; ".join(parts)
