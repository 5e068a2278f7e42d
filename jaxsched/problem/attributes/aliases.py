"""The names under which a table of runtimes may list an op."""

import html
import re
from collections.abc import Mapping
from typing import Any

from jaxsched.problem.attributes.values import as_id

_LINE_BREAK = re.compile(r"\\[nlr]|\n")  # in a label; Graphviz has three of its own
# Between the lines of an HTML label, and between the fields of a record.
_FIELD_BREAK = re.compile(r"\\[nlr]|\n|<br[^<>]*>|</t[dr]>|[|{}]", re.IGNORECASE)
_TAG = re.compile(r"<[^<>]*>")  # or a port, or the place where a task ran
_INSTANCE = re.compile(r"(?<=\S)\s*[(\[].*", re.DOTALL)


def of(op: Any, data: Mapping[str, Any]) -> list[str]:
    """Returns its id, its labels and their first lines, and those without markup or arguments."""
    labels = [str(data[name]).strip() for name in ("label", "name") if name in data]
    lines = [[line.strip() for line in _LINE_BREAK.split(label)] for label in labels]
    joined = [separator.join(parts) for parts in lines for separator in ("\n", " ")]
    titles = [title for label in labels for title in _titles(label)]
    names = [str(as_id(op)), *labels, *joined, *(parts[0] for parts in lines), *titles]
    return list(dict.fromkeys([*names, *map(kind_of, titles)]))


def kind_of(name: str) -> str:
    """Drops what tells one run of a task from another, as in `solve(2, 3)` or `align (left)`."""
    return _INSTANCE.sub("", name)


def _titles(label: str) -> list[str]:
    """Returns the first field that holds a name, if there is one."""
    fields = (html.unescape(_TAG.sub("", part).strip("<> ")) for part in _FIELD_BREAK.split(label))
    return [field.lstrip("%") for field in fields if field.strip() and "=" not in field][:1]
