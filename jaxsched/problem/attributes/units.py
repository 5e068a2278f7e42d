"""Reads amounts that are written with a unit, such as `2 wks`, `1:30:00` or `4 KiB`."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from jaxsched.utils.errors import InputError, brief, check_number

_MINUTE, _HOUR, _DAY = 60, 3600, 86_400


class Unit(NamedTuple):
    """A unit, and its size in seconds or bytes."""

    name: str
    size: float
    is_vague: bool = False  # a day could have 8 hours or 24


def _spelled(*rows: tuple[str, float, str]) -> dict[str, Unit]:
    return {word: Unit(name, size) for name, size, words in rows for word in words.split()}


def _days(hours: float) -> dict[str, Unit]:
    kind, week, month = ("calendar", 7, 30) if hours == 24 else ("working", 5, 20)
    return _spelled(
        (f"{kind} days", hours * _HOUR, "d dy dys day days"),
        (f"{kind} weeks", week * hours * _HOUR, "w wk wks week weeks"),
        (f"{kind} months", month * hours * _HOUR, "mo mon mons month months"),
    )


_CLOCK_UNITS = _spelled(
    ("ns", 1e-9, "ns nsec nanos nanoseconds"),
    ("\N{MICRO SIGN}s", 1e-6, "us \N{GREEK SMALL LETTER MU}s usec micros microseconds"),
    ("ms", 1e-3, "ms msec millis milliseconds"),
    ("seconds", 1, "s sec secs second seconds"),
    ("minutes", _MINUTE, "m min mins minute minutes"),
    ("hours", _HOUR, "h hr hrs hour hours"),
)
TIMES = _CLOCK_UNITS | {word: unit._replace(is_vague=True) for word, unit in _days(8).items()}
SIZES = _spelled(
    ("bytes", 1, "b byte bytes"),
    *((f"{p}B", 1000.0**n, f"{p.lower()}b") for n, p in enumerate("kMGT", 1)),
    *((f"{p}iB", 1024.0**n, f"{p.lower()}ib") for n, p in enumerate("KMGT", 1)),
)
# Job queues and containers write `16G` and `512Mi`.
MEMORY_SIZES = SIZES | {p + end: SIZES[f"{p}ib"] for p in "kmgt" for end in ("", "i")}
MEMORY_SIZES |= {f"{p}bytes": SIZES[f"{p[0]}b"] for p in ("kilo", "mega", "giga", "tera")}
MEMORY_SIZES |= {f"{p}byte{end}": SIZES[f"{p}b"] for p in "kmgt" for end in ("", "s")}
# A comma before three digits may mark decimals or thousands, so it is not read.
_TERM = re.compile(r"\s*(\d*\.?\d+(?:e[+-]?\d+)?|\d+,(?:\d{1,2}|\d{4,}))\s*([^\W\d]+)[.,]?")
_CLOCK = re.compile(r"(?:(\d+)(?:-|\s*days?,?\s+))?(?:(\d+):)?(\d+):([0-5]\d(?:[.,]\d+)?)")
_ISO = re.compile(r"p(?:(\d+)d)?t(?=\d)(?:(\d+)h)?(?:(\d+)m)?(?:(\d+\.?\d*)s)?")


def times(hours_per_day: float | None) -> dict[str, Unit]:
    """Returns the units of time, among which a day is vague unless its length is given."""
    if hours_per_day is None:
        return TIMES
    return _CLOCK_UNITS | _days(check_number("hours_per_day", hours_per_day, positive=True))


def check_comparable(used: Iterable[Unit]) -> None:
    """Refuses days of unknown length beside hours, or beside anything else that a clock shows."""
    names = {unit.is_vague: unit.name.removeprefix("working ") for unit in used}
    if len(names) > 1:
        raise InputError(
            f"the times mix {names[True]} with {names[False]}, and a day could have 8 hours or 24; "
            "--hours_per_day (hours_per_day= in load_graph) says which"
        )


def named_size(name: str) -> Unit | None:
    """Returns the unit among the lower-case words of a name, such as `size gb`."""
    return next((SIZES[word] for word in name.split()[1:] if word in SIZES), None)


def has_days_and_minutes(text: str) -> bool:
    """Whether it holds a time like Slurm's `1-12:30`, which release 0.3 read as minutes:seconds."""
    return bool(re.search(r"(?<![\d-])\d+(-| ?days?,? )\d+:\d\d(?![:\d])", text))


def has_unit(value: Any, units: dict[str, Unit]) -> bool:
    """Whether `value` is text that spells an amount in these units."""
    return isinstance(value, str) and bool(_terms(value, units))


def amount(text: str, units: dict[str, Unit]) -> tuple[float, Unit]:
    """Returns the number in a text that `has_unit`, in the last unit that it names."""
    terms = _terms(text, units)
    check_comparable(unit for count, unit in terms if count)
    last = terms[-1][1]
    return sum(count * (unit.size / last.size) for count, unit in terms), last


def to_bytes(value: Any) -> Any:
    """Converts text such as `6 GB`, or a list of such. Anything else is returned as it is."""
    if isinstance(value, list | tuple):
        return [to_bytes(item) for item in value]
    if not isinstance(value, str) or not (terms := _terms(value.strip().lstrip("-"), MEMORY_SIZES)):
        return value
    total = round(sum(count * unit.size for count, unit in terms), 0)
    return -total if value.strip().startswith("-") else total


def convert(
    values: Sequence[Any], units: dict[str, Unit], place: Callable[[int], str]
) -> tuple[list[Any], str | None]:
    """Returns numbers in one unit, and its name, if any of `values` has a unit.

    That is the values' own if they share one. Else it is bytes or seconds, or days once any
    value is in days or more.
    """
    terms = {i: t for i, v in enumerate(values) if isinstance(v, str) and (t := _terms(v, units))}
    used = {unit for parts in terms.values() for _, unit in parts}
    if not used:
        return list(values), None
    check_comparable(unit for parts in terms.values() for count, unit in parts if count)
    base = units.get("b") or units["d" if max(u.size for u in used) >= units["d"].size else "s"]
    base = next(iter(used)) if len(used) == 1 else base
    converted = list(values)
    for index, value in enumerate(values):
        if index in terms:
            converted[index] = sum(count * (u.size / base.size) for count, u in terms[index])
        elif value not in (None, 0, "0"):
            other = brief(values[min(terms)])
            raise InputError(f"{place(index)} {brief(value)} has no known unit, unlike {other}")
    return [0.0 if value == "0" else value for value in converted], base.name


def _terms(text: str, units: dict[str, Unit]) -> list[tuple[float, Unit]]:
    text = text.strip().casefold().removesuffix("?")  # which marks an estimate in a project plan
    if "s" in units and (clock := _CLOCK.fullmatch(text) or _ISO.fullmatch(text)):
        parts = [float((part or "0").replace(",", ".")) for part in clock.groups()]
        if clock.re is _CLOCK and clock[1] and not clock[2]:  # days-hours:minutes
            parts = [parts[0], *parts[2:], 0]
        seconds = sum(n * size for n, size in zip(parts, (_DAY, _HOUR, _MINUTE, 1), strict=True))
        return [(seconds, TIMES["s"])]
    terms, position = [], 0
    while (match := _TERM.match(text, position)) and match[2] in units:
        terms.append((float(match[1].replace(",", ".")), units[match[2]]))
        position = match.end()
    return terms if position == len(text) else []
