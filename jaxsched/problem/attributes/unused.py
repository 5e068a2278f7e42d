"""Finds attributes that look like a runtime, a size or a dependency, and were not read."""

import re
import shlex
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NoReturn

from jaxsched.problem.attributes import units, vocabulary
from jaxsched.problem.attributes.vocabulary import key, words
from jaxsched.utils.errors import InputError, ReadingWarning, brief

Records = Sequence[Mapping[str, Any]]

# Numbers that only say how to draw a node or an edge, or which of several it is.
_COSMETIC = re.compile(
    r"id|key|index|x|y|pos|lp|width|height|len|minlen|penwidth|(arrow|font|labelfont)size"
    r"|label(angle|distance)|(head|tail)label|.*color|.*port|same(head|tail)|zorder|edgeid"
)
_BUILD_TARGET = re.compile(r"(@{0,2}[\w.~+-]*)//[^:\s]*:|\[root\] ")  # Bazel and Buck; Terraform
_DEPENDS = re.compile(r"depends( on)?|dependency|requires|needs|waits for|blocked by|after")
_TIME_IN_TEXT = re.compile(r"\b\w*(time|duration)\w* ?[=:] ?\d[\d.]*|\b\d[\d.]* ?[mnu]?s\b", re.I)
_LONGEST_LABEL = 500
_NUMERIC = re.compile(r"\s*\+?\.?\d")


def warn(message: str) -> None:
    """Warns the caller of a reader."""
    warnings.warn(message, ReadingWarning, stacklevel=3)


def refuse(message: str, name: str) -> NoReturn:
    """Refuses a file that states what is not read, and says how to have `name` left out."""
    raise InputError(f"{message}; --ignore={shlex.quote(name)} (ignore= in Python) leaves it out")


def rival_runtimes(nodes: Records, chosen: Collection[str]) -> None:
    """Names the other attributes that could be the runtime, and refuses to guess."""
    is_sure = "runtime" in chosen  # beside which a cost or a weight is something else

    def is_rival(name: str) -> bool:
        if vocabulary.LIKE_MONEY.search(name) or vocabulary.LIKE_MOMENT.search(words(name)):
            return False
        is_vague = key(name) in ("cost", "weight") and not is_sure
        return is_vague or _is_timed(name)

    if rivals := _differing(nodes, chosen, filter(is_rival, _names(nodes))):
        took = f"took {_listed(chosen) or 'no attribute'} as the runtime, not {_listed(rivals)}"
        if not any(map(_is_timed, chosen)) and any(map(_is_timed, rivals)):
            raise InputError(
                f"{_listed(rivals)} could be the runtime; --runtime_attr names the one to use"
            )
        warn(f"{took}; --runtime_attr names the one to use")


def rival_sizes(edges: Records, chosen: Collection[str]) -> str | None:
    """Names the edges' other numbers. Returns a doubt if there are some, and no size was taken."""
    names = [name for name in _names(edges) if not _COSMETIC.fullmatch(key(name))]
    if chosen:
        names = [
            name for name in names if key(name) in vocabulary.SIZE_NAMES or _is_like_size(name)
        ]
    return _warn_of_sizes(chosen, _differing(edges, chosen, names))


def sizes_on_ops(
    nodes: Records, runtimes: Collection[str], chosen: str | None = None
) -> str | None:
    """Names what could be the size that each op sends. Returns a doubt if no size was taken."""
    names = [n for n in _names(nodes) if _is_like_size(n) and not _COSMETIC.fullmatch(key(n))]
    taken = [chosen] if chosen else []
    return _warn_of_sizes(taken, _differing(nodes, taken, sorted(set(names) - set(runtimes))))


def other_unit(names: Iterable[str], unit: str | None) -> str | None:
    """Returns a doubt if the edges' sizes, under these names, are in a `unit` other than bytes."""
    named = (found.name for name in names if (found := units.named_size(words(name))))
    if (unit := unit or next(named, "bytes")) == "bytes":
        return None
    return f"the edges' sizes are in {unit}, and memory is in bytes; give the sizes in bytes"


def mixed_units(records: Records) -> None:
    """Refuses an attribute that gives each record a unit, unless they all have the same."""
    for name in (name for name in _names(records) if re.search(r"\bunits?\b", words(name))):
        spelled = {str(record.get(name)).casefold() for record in records}
        if any(
            len({*map(known.get, spelled)} - {None}) > 1 for known in (units.TIMES, units.SIZES)
        ):
            refuse(
                f"the units in {brief(name)} differ, and are not read; put each after its number",
                name,
            )


def dependencies(nodes: Sequence[tuple[Any, Mapping[str, Any]]], arcs: Iterable[Any]) -> None:
    """Refuses an attribute that ties an op to another with which it has no edge."""
    names = _names([data for _, data in nodes])
    names = [name for name in names if vocabulary.LIKE_DEPENDENCY.search(words(name))]
    if not names:
        return
    ids = {str(op) for op, _ in nodes}
    tied = {frozenset((str(source), str(target))) for source, target, *_ in arcs}
    for name in names:
        for op, data in nodes:
            others = (other for other in _mentioned(data.get(name), ids) if other != str(op))
            if lost := [other for other in others if frozenset((str(op), other)) not in tied]:
                refuse(
                    f"{brief(name)} of op {brief(op)} names {brief(lost[0])}, but no edge joins "
                    "them; that attribute is not read, so add the edges if they are meant",
                    name,
                )


def backward_edges(nodes: Sequence[tuple[Any, Mapping[str, Any]]], edges: Sequence[Any]) -> None:
    """Refuses edges that seem to lead from an op to what it depends on, or are drawn so."""
    labels = [words(data.get("label", data.get("type", ""))) for *_, data in edges]
    is_built = all(_BUILD_TARGET.match(str(op)) for op, _ in nodes)
    if edges and (is_built or all(map(_DEPENDS.fullmatch, labels))):
        raise InputError(
            f"this looks like a graph of dependencies, in which {brief(edges[0][0])} needs "
            f"{brief(edges[0][1])}, but an edge's source runs first here; --reverse_edges "
            "(reverse_edges=True) turns the edges round, and --noreverse_edges keeps them"
        )
    for source, target, _ in (edge for edge in edges if edge[2].get("dir") == "back"):
        raise InputError(
            f"edge {brief(source)} -> {brief(target)} is drawn backwards by `dir`; --reverse_edges "
            "(reverse_edges=True) turns all edges round, and --noreverse_edges keeps them"
        )


def edges_of_clusters(edges: Sequence[Any]) -> None:
    """Refuses an edge that Graphviz draws to or from a whole cluster."""
    for source, target, data in edges:
        for name in data.keys() & {"lhead", "ltail"}:
            edge = f"edge {brief(source)} -> {brief(target)}"
            refuse(f"`{name}` ties {edge} to a whole cluster; add an edge for each member", name)


def time_in_label(data: Mapping[str, Any]) -> str:
    """Returns a remark to add to a message, if an op's label seems to state its runtime."""
    found = _TIME_IN_TEXT.search(str(data.get("label", ""))[:_LONGEST_LABEL])
    advice = "times inside a label are not read, so give them as an attribute or in --runtimes"
    return f". Its label holds {brief(found[0])}; {advice}" if found else ""


def _warn_of_sizes(chosen: Collection[str], rivals: list[str]) -> str | None:
    if not rivals:
        return None
    took = f"took {_listed(chosen)} as the size" if chosen else "took every size as 0"
    message = (
        f"{took}, and did not read {_listed(rivals)}; --size_attr={rivals[0]} reads that instead"
    )
    warn(message)
    return None if chosen else f"{message}, and --ignore leaves it out"


def _is_timed(name: str) -> bool:
    return key(name) in vocabulary.LONG_TIME_NAMES or _is_like_runtime(name)


def _mentioned(value: Any, ids: Collection[str]) -> list[str]:
    if isinstance(value, list | tuple | set):
        return [
            op
            for item in value
            for op in ([str(item)] if str(item) in ids else _mentioned(item, ids))
        ]
    if isinstance(value, Mapping):
        return [str(item) for item in (*value, *value.values()) if str(item) in ids]
    parts = [str(value), *re.split(r"""[;|,\s\[\]'"]+""", str(value))]
    return [part for part in parts if part in ids and value is not None]


def _is_like_runtime(name: str) -> bool:
    return bool(vocabulary.LIKE_RUNTIME.search(words(name)))


def _is_like_size(name: str) -> bool:
    return bool(vocabulary.LIKE_SIZE.search(words(name))) and not _is_like_memory(name)


def _is_like_memory(name: str) -> bool:
    return "mem" in words(name) or bool(vocabulary.LIKE_MEMORY.search(words(name)))


def _names(records: Records) -> list[str]:
    return sorted({name for record in records for name in record if isinstance(name, str)})


def _differing(records: Records, chosen: Collection[str], names: Iterable[str]) -> list[str]:
    """Keeps the names under which some record has an amount that it has under no chosen one."""

    def differs(record: Mapping[str, Any], name: str) -> bool:
        value = record.get(name)
        return _is_amount(value) and all(record.get(other) != value for other in chosen)

    return [name for name in names if any(differs(record, name) for record in records)]


def _is_amount(value: Any) -> bool:
    if isinstance(value, str):
        is_number = _NUMERIC.match(value) and not re.search(r"[^\d\s.,eE+'-]", value)
        is_amount = is_number or any(units.has_unit(value, u) for u in (units.TIMES, units.SIZES))
        return bool(is_amount and re.search("[1-9]", value))
    return isinstance(value, int | float) and not isinstance(value, bool) and value > 0


def _listed(names: Iterable[str]) -> str:
    return " and ".join(map(brief, list(names)[:5]))
