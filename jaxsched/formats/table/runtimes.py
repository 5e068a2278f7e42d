"""Runtimes that come apart from their graph: a JSON object, or a table of names and times."""

import os
from collections.abc import Mapping
from typing import Any

from jaxsched.attributes import units
from jaxsched.attributes.values import to_number
from jaxsched.formats import text
from jaxsched.formats.table import tasks as table
from jaxsched.formats.table.columns import Header, find_column, read_amounts
from jaxsched.formats.table.costs import RUNTIME_HEADINGS
from jaxsched.utils.errors import InputError, brief, check_number, located
from jaxsched.utils.files import PathLike

_NAME_HEADINGS = (*table.ID_NAMES, "label", "rule", "process")


def load(source: Mapping[Any, Any] | PathLike | None, encoding: str | None) -> dict[str, Any]:
    """Returns runtimes by name."""
    if source is None or isinstance(source, Mapping):
        return _checked(source or {})
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"runtimes must be a mapping or a path, not {brief(source)}")
    with located(source):
        content = text.decode(text.read_bytes(source), encoding)
        is_json = content.lstrip().startswith("{")
        return _checked(text.parse_json(content) if is_json else _read_table(content))


def _checked(runtimes: Mapping[Any, Any]) -> dict[str, Any]:
    return {
        str(name): time
        if isinstance(time, Mapping)
        else check_number(f"the runtime of {brief(name)}", time)
        for name, time in to_number(runtimes).items()
    }


def _read_table(content: str) -> dict[str, float]:
    """Without known headings, it must have two columns: a name, and then a runtime."""
    if header := table.find_header(content, _NAME_HEADINGS):
        name, time = find_column(header, _NAME_HEADINGS), find_column(header, RUNTIME_HEADINGS)
    else:
        first = content.strip().partition("\n")[0]
        delimiter = next((mark for mark in "\t;|" if mark in first), ",")
        header, name, time = Header(delimiter, -1, ["name", "runtime"]), 0, 1
    rows = table.body(content, header)
    if header.row < 0 and rows and not any(map(str.isdigit, rows[min(rows)][time])):
        del rows[min(rows)]
    runtimes: dict[str, float] = {}
    for line, value in zip(rows, read_amounts(rows, time, header, units.TIMES).values, strict=True):
        if runtimes.setdefault(rows[line][name], value) != value:
            raise InputError(f"line {line}: {brief(rows[line][name])} has two runtimes")
    if not runtimes:
        raise InputError("the table holds no runtime")
    return runtimes
