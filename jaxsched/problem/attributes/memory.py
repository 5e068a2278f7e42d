"""Finds each op's memory and output size among its attributes, in bytes if a unit is given."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxsched.problem.attributes import units
from jaxsched.problem.attributes.values import UnreadMemory, as_memory, to_number
from jaxsched.problem.attributes.vocabulary import LIKE_MEMORY, fold, key, words
from jaxsched.utils.errors import InputError, brief

OUTPUT_SIZE_NAMES = ("outputsize", "outputbytes")  # as `key` returns them


def names_in(present: Sequence[Any], chosen: str | None) -> list[Any]:
    """Returns the attributes to read: the `chosen` one, or else `memory`, or else its like."""
    wanted = chosen or "memory"
    exact = [name for name in present if fold(name) == fold(wanted)]
    named = exact or [name for name in present if key(name) == key(wanted)]
    if chosen and not named:
        raise InputError(f"no op has the attribute {brief(chosen)}, which --memory_attr names")
    return named or [n for n in present if LIKE_MEMORY.search(words(n)) and "%" not in str(n)]


def read(records: Sequence[Mapping[str, Any]], chosen: str | None) -> tuple[list[Any], list[Any]]:
    """Returns each record's memory or None, and the attributes that were read."""
    names = names_in(list(dict.fromkeys(name for record in records for name in record)), chosen)
    return amounts(records, names), names


def output_sizes(records: Sequence[Mapping[str, Any]]) -> list[float | UnreadMemory | None]:
    """Returns each record's output size, which is read as memory is, or None."""
    present = dict.fromkeys(name for record in records for name in record)
    sizes = amounts(records, [name for name in present if key(name) in OUTPUT_SIZE_NAMES])
    return [UnreadMemory(one) if isinstance(one, float) and one < 0 else one for one in sizes]


def amounts(records: Sequence[Mapping[str, Any]], names: Sequence[Any]) -> list[Any]:
    """Returns the amount that each record has under those names, or None.

    An op has one amount on whichever device it runs. Where attributes disagree, or hold no number,
    it is `UnreadMemory`.
    """
    columns = {name: _column([record.get(name) for record in records], name) for name in names}
    found: list[Any] = []
    for row in range(len(records)):
        given = {name: column[row] for name, column in columns.items() if column[row] is not None}
        if len(set(given.values())) > 1:
            found.append(UnreadMemory(" or ".join(f"{n} {records[row][n]}" for n in given)))
        else:
            found.append(next(iter(given.values()), None))
    return found


def _column(values: list[Any], name: Any) -> list[float | UnreadMemory | None]:
    named = [units.MEMORY_SIZES[word] for word in words(name).split() if word in units.MEMORY_SIZES]
    converted = [units.to_bytes(value) if isinstance(value, str) else value for value in values]
    is_bare = [after is before for after, before in zip(converted, values, strict=True)]

    has_units = not all(is_bare)

    def amount(value: Any, bare: bool) -> float | UnreadMemory | None:
        if (number := as_memory(to_number(value))) is None:
            return None if value is None else UnreadMemory(value)
        if bare and named:
            return round(number * named[-1].size, 0)
        is_doubtful = bare and number and has_units
        return UnreadMemory(f"{value}, without the others' unit") if is_doubtful else number

    return list(map(amount, converted, is_bare))
