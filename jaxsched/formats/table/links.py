"""A table's dependencies, in any number of columns, and the summary rows of a project plan."""

import re
from collections.abc import Collection, Iterator

from jaxsched.formats.table.columns import Header, Rows
from jaxsched.problem.attributes import unused
from jaxsched.problem.attributes.vocabulary import PREDECESSORS, SUCCESSORS, fold, key
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, brief, located

_LINKS = re.compile(
    rf"(?:immediate|direct|other|additional|extra|second|2nd|task)?(?:({PREDECESSORS})|({SUCCESSORS}))"
    r"(?:ids?|tasks?|activit(?:y|ies)|list)?[.#]?\d*"
)
_NOTHING = ("", "0", "na", "n/a", "#n/a", "nan", "<na>", "none", "null", "nil", "\u2013", "\u2014")
_SEPARATORS = (";", r"\|", ",", r"[;|,\n]", r"[;|,\s]")
_WHOLE_FLOAT = re.compile(r"(\d+)\.0+")  # pandas writes an integer column with gaps as floats
_TYPED = re.compile(r"(.+?)\s*(FS|SS|FF|SF)\s*([+-]\s*\d.*)?", re.IGNORECASE)
_OUTLINE_NUMBERS, _OUTLINE_LEVELS = ("outlinenumber", "wbs", "wbscode"), ("outlinelevel",)


def holds_links(cell: str) -> bool:
    """Whether a heading is that of predecessors or of successors."""
    return bool(_LINKS.fullmatch(key(cell)))


def read_links(
    rows: Rows, header: Header, ids: dict[int, str], drops_lags: bool
) -> dict[int, list[tuple[str, str]]]:
    """Returns the arcs in each column of predecessors or successors."""
    matches = {i: m for i, cell in enumerate(header.cells) if (m := _LINKS.fullmatch(key(cell)))}
    if not matches:
        raise InputError(f"the header {brief(header.cells)} has no column named predecessors")
    names = {_plain(op): op for op in ids.values()} | {op: op for op in ids.values()}
    found: dict[int, list[tuple[str, str]]] = {}
    for column, match in matches.items():
        try:
            arcs = _read_column(rows, column, ids, names, sum(map(len, found.values())), drops_lags)
        except _UnknownOp as error:
            if len(matches) == 1:
                raise
            unused.refuse(
                f"{error}, in the column {brief(header.cells[column])}", header.cells[column]
            )
        found[column] = arcs if match[1] else [(source, target) for target, source in arcs]
    return found


def names_other_ops(rows: Rows, column: int, ids: dict[int, str]) -> bool:
    """Whether a column's cells all list ops, and not by numbers that could mean anything."""
    known = set(ids.values())
    cells = [(ids[line], row[column]) for line, row in rows.items() if row[column]]
    lists = ((op, re.split(r"\s*[;|,]\s*", cell)) for op, cell in cells)
    return any(not cell.isdigit() for _, cell in cells) and all(
        op not in parts and known.issuperset(parts) for op, parts in lists
    )


def find_summaries(rows: Rows, header: Header, ids: dict[int, str]) -> dict[str, list[str]]:
    """Returns the tasks under each row that only sums them up."""
    headings = [key(cell) for cell in header.cells]

    def column(names: Collection[str]) -> dict[int, str]:
        index = next((headings.index(name) for name in names if name in headings), None)
        return {} if index is None else {line: row[index] for line, row in rows.items()}

    above = _by_level(column(_OUTLINE_LEVELS)) or _by_number(column(_OUTLINE_NUMBERS))
    summaries = {line for lines in above.values() for line in lines}
    for line, flag in column(["summary", "issummary"]).items():
        if fold(flag) in ("yes", "true") and line not in summaries:
            raise InputError(
                f"line {line}: {brief(ids[line])} is a summary row, and nothing says of which "
                "tasks; add a column Outline Level or Outline Number"
            )
    members: dict[str, list[str]] = {}
    for line in (line for line in above if line not in summaries):
        for summary in above[line]:
            members.setdefault(ids[summary], []).append(ids[line])
    return members


class _UnknownOp(InputError):
    """A cell does not list ops."""


def _read_column(
    rows: Rows,
    column: int,
    ids: dict[int, str],
    names: dict[str, str],
    counted: int,
    drops_lags: bool,
) -> list[tuple[str, str]]:
    arcs: list[tuple[str, str]] = []
    for line, row in rows.items():
        with located(f"line {line}"):
            for other, lag in _split(row[column], names):
                arcs.append((other, ids[line]))
                if lag and not drops_lags:
                    cause = f"{brief(row[column])} has a lag, which is not modelled"
                    unused.refuse(f"{cause}; add a row for the wait", "lags")
        limits.check_graph_size(edges=counted + len(arcs))
    return arcs


def _split(cell: str, names: dict[str, str]) -> list[tuple[str, str | None]]:
    """Returns each op in a list, and its lag. Ids may themselves hold spaces or separators."""
    for parts in _readings(cell):
        links = [_link(part, names) for part in parts]
        if all(links) or (len(parts) == 1 and fold(parts[0]) in _NOTHING):
            return [_finish_to_start(*link) for link in links if link]
    unknown = next(part for part, link in zip(parts, links, strict=True) if not link)
    raise _UnknownOp(f"unknown op {brief(unknown)} among the predecessors {brief(cell)}")


def _readings(cell: str) -> Iterator[list[str]]:
    yield [cell]
    is_listing = cell[:1] + cell[-1:] in ("[]", "()", "{}")  # as Python prints one
    for text, quotes in [(cell, "")] + [(cell[1:-1], "'\"")] * is_listing:
        for separator in _SEPARATORS:
            parts = (part.strip().strip(quotes) for part in re.split(separator, text))
            yield list(filter(None, parts))


def _link(part: str, names: dict[str, str]) -> tuple[str, str, str | None] | None:
    """Returns an op, the type of the link and its lag, as in `3FS+2 days`."""
    if op := names.get(part) or names.get(_plain(part)):
        return op, "FS", None
    typed = _TYPED.fullmatch(part)
    return (names[typed[1]], typed[2].upper(), typed[3]) if typed and typed[1] in names else None


def _finish_to_start(op: str, kind: str, lag: str | None) -> tuple[str, str | None]:
    if kind != "FS":
        raise InputError(f"the link from {brief(op)} is {kind}; only finish-to-start is modelled")
    return op, lag if lag and re.search("[1-9]", lag) else None


def _plain(name: str) -> str:
    whole = _WHOLE_FLOAT.fullmatch(name)
    return whole[1] if whole else name


def _by_level(levels: dict[int, str]) -> dict[int, list[int]]:
    """Returns the lines of the rows that each row is under."""
    above: dict[int, list[int]] = {}
    path: list[int] = []
    for line, level in levels.items():
        if not _plain(level).isdecimal():
            raise InputError(f"line {line}: the outline level {brief(level)} is no whole number")
        above[line] = [other for other in path if float(levels[other]) < float(level)]
        path = [*above[line], line]
        limits.check_depth(len(path))
    return above


def _by_number(numbers: dict[int, str]) -> dict[int, list[int]]:
    """Returns the lines that each row is under, by numbers such as 2.1. 0 is the whole project."""
    lines = {number.removesuffix(".0"): line for line, number in numbers.items() if number}
    above = {}
    for line, number in numbers.items():
        parts = number.removesuffix(".0").split(".", limits.MAX_NESTING)
        prefixes = {".".join(parts[:length]) or "0" for length in range(len(parts))}
        above[line] = sorted(lines[p] for p in prefixes if p in lines and lines[p] != line)
    return above
