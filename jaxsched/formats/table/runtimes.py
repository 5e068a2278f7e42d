"""Runtimes that come apart from their graph: a JSON object, or a table of names and times."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxsched.formats import diagnosis, text
from jaxsched.formats.table import tasks
from jaxsched.formats.table.columns import Header, find_column, read_amounts
from jaxsched.formats.table.costs import RUNTIME_HEADINGS
from jaxsched.problem.attributes import aliases, units
from jaxsched.problem.attributes.naming import Node
from jaxsched.problem.attributes.values import to_number
from jaxsched.problem.attributes.vocabulary import key
from jaxsched.utils.errors import InputError, brief, check_number, located
from jaxsched.utils.files import PathLike

_NAME_HEADINGS = (*tasks.ID_NAMES, "label", "rule", "process", "target", "kernel")
# A workflow's trace has both, and its `duration` includes the wait in the queue.
_TIME_HEADINGS = ("runtime", "realtime", *RUNTIME_HEADINGS[1:])


class NamedTime(NamedTuple):
    """One runtime, and where it stands."""

    name: str
    runtime: Any
    place: str


Listing = list[NamedTime]  # the runtimes under the names of one column


def load(
    source: Mapping[Any, Any] | PathLike | None, encoding: str | None, known: dict[str, units.Unit]
) -> list[Listing]:
    """Returns a listing for each column that could name the ops, the likeliest first."""
    if source is None or isinstance(source, Mapping):
        return [_listed(source, "runtimes")] if source else []
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"runtimes must be a mapping or a path, not {brief(source)}")
    with located(source):
        content = text.decode(text.read_bytes(source), encoding)
        if content.lstrip().startswith("{"):
            return [_listed(text.parse_json(content), str(source))]
        try:
            return _read_table(content, str(source), known)
        except InputError as error:
            raise InputError(diagnosis.of_text(content) or str(error)) from None


def as_listed(listings: Sequence[Listing]) -> dict[str, Any]:
    """Returns the runtimes under their likeliest names, for as long as the ops are unknown."""
    return {entry.name: entry.runtime for listing in listings[:1] for entry in listing}


def matching(listings: Sequence[Listing], nodes: Sequence[Node]) -> dict[str, Any]:
    """Returns the runtimes by name, from the listing that names the most ops."""
    if not listings:
        return {}
    names = [aliases.of(op, data) for op, data in nodes]
    known = set().union(*names)

    def name_of(entry: NamedTime) -> str:
        kind = aliases.kind_of(entry.name)
        return kind if entry.name not in known and kind in known else entry.name

    def merit(listing: Listing) -> tuple[int, bool]:
        listed = set(map(name_of, listing))
        matched = sum(not listed.isdisjoint(own) for own in names)
        return matched, not all(map(str.isdigit, listed))  # numbers may match by chance

    first: dict[str, NamedTime] = {}
    for entry in max(listings, key=merit):
        earlier = first.setdefault(name := name_of(entry), entry)
        if earlier.name != entry.name:
            raise InputError(
                f"{entry.place}: {brief(name)} ran twice, as {brief(earlier.name)} and "
                f"{brief(entry.name)}, and the graph has one op for it; give one row with their sum"
            )
        if earlier.runtime != entry.runtime:
            raise InputError(f"{entry.place}: {brief(name)} has two runtimes")
    return {name: entry.runtime for name, entry in first.items()}


def _listed(runtimes: Mapping[Any, Any], place: str) -> Listing:
    return [NamedTime(str(n), _checked(n, time), place) for n, time in to_number(runtimes).items()]


def _checked(name: Any, time: Any) -> Any:
    return (
        time if isinstance(time, Mapping) else check_number(f"the runtime of {brief(name)}", time)
    )


def _read_table(content: str, path: str, known: dict[str, units.Unit]) -> list[Listing]:
    """Without known headings, it must have two columns: a name, and then a runtime."""
    if header := tasks.find_header(content, _NAME_HEADINGS):
        name, time = find_column(header, _NAME_HEADINGS), find_column(header, _TIME_HEADINGS)
    else:
        first = content.strip().partition("\n")[0]
        delimiter = next((mark for mark in "\t;|" if mark in first), ",")
        header, name, time = Header(delimiter, -1, ["name", "runtime"]), 0, 1
        if {"start", "end"} <= set(map(key, first.split(delimiter))):
            raise InputError(
                "the table has starts and ends; add a column runtime with their difference"
            )
    rows = tasks.body(content, header)
    if header.row < 0 and rows and not any(map(str.isdigit, rows[min(rows)][time])):
        del rows[min(rows)]
    if not rows:
        raise InputError("the table holds no runtime")
    values = read_amounts(rows, time, header, known).values
    times = {line: _checked(rows[line][name], v) for line, v in zip(rows, values, strict=True)}
    columns = dict.fromkeys([name, *(c for c in range(len(header.cells)) if c != time)])
    return [
        [NamedTime(row[column], times[line], f"{path}: line {line}") for line, row in rows.items()]
        for column in columns
    ]
