"""Finds runtimes, sizes and memory among the attributes that people give their nodes and edges."""

import dataclasses
import math
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from jaxsched.problem.errors import InputError, brief
from jaxsched.problem.op_costs import Runtime, UnreadMemory, as_memory

Node = tuple[Any, Mapping[str, Any]]
Edge = tuple[Any, Any, Mapping[str, Any]]

# In order of preference. daggen calls a node's work its `size`.
RUNTIME_NAMES = ("runtime", "duration", "cost", "weight", "time", "size")
SIZE_NAMES = ("size", "bytes", "data", "weight", "cost")

_TYPOGRAPHY = str.maketrans("\N{MINUS SIGN}\N{FULLWIDTH FULL STOP}", "-.")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)


def fold(name: object) -> str:
    """Returns `name` without case, spaces or separators, for comparison."""
    return re.sub(r"[\s_-]+", "", str(name)).casefold()


def to_number(value: Any) -> Any:
    """Converts text that spells a number. Anything else is left for `Graph` to judge."""
    if isinstance(value, str):
        text = value.strip().translate(_TYPOGRAPHY)
        return float(text) if _NUMBER.fullmatch(text) else value
    if isinstance(value, Mapping):
        return {key: to_number(entry) for key, entry in value.items()}
    return value.item() if getattr(value, "shape", None) == () else value


class Parts(NamedTuple):
    """The arguments of `Graph`."""

    ops: list[tuple[Any, Runtime]]
    edges: list[tuple[Any, Any, float]]
    memory: dict[Any, Any]


@dataclasses.dataclass(frozen=True)
class Naming:
    """How to read costs from attributes.

    Attributes:
      runtime_attr: The node attribute with the runtime, or None to try the common names.
      size_attr: The edge attribute with the size, or None to try the common names.
      clamp_negative: Whether a negative runtime or size reads as 0 instead of being refused.
    """

    runtime_attr: str | None = None
    size_attr: str | None = None
    clamp_negative: bool = False

    def resolve(self, nodes: Iterable[Node], edges: Iterable[Edge]) -> Parts:
        """Picks the attributes to use."""
        nodes, edges = list(nodes), list(edges)
        runtimes = _column([data for _, data in nodes], self.runtime_attr, RUNTIME_NAMES)
        sizes = _column([data for *_, data in edges], self.size_attr, SIZE_NAMES)
        if self.size_attr and edges and all(size is None for size in sizes):
            raise InputError(f"no edge has the attribute {brief(self.size_attr)}")
        for (op, data), runtime in zip(nodes, runtimes, strict=True):
            if runtime is None:
                raise InputError(
                    f"op {brief(op)} has no {self.runtime_attr or 'runtime'} (its attributes: "
                    f"{', '.join(map(str, data)) or 'none'}); --runtime_attr names the one to use"
                )
        runtimes = self._clamp(runtimes, "runtime", [(op,) for op, _ in nodes])
        sizes = self._clamp(sizes, "size", [edge[:2] for edge in edges])
        memory = _column([data for _, data in nodes], None, ["memory"])
        return Parts(
            [(op, runtime) for (op, _), runtime in zip(nodes, runtimes, strict=True)],
            [
                (source, target, 0.0 if size is None else size)
                for (source, target, _), size in zip(edges, sizes, strict=True)
            ],
            {
                str(op): UnreadMemory(value) if as_memory(value) is None else value
                for (op, _), value in zip(nodes, memory, strict=True)
                if value is not None
            },
        )

    def _clamp(self, values: list[Any], what: str, owners: Sequence[tuple[Any, ...]]) -> list[Any]:
        negative = [
            index
            for index, value in enumerate(values)
            if isinstance(value, int | float) and -math.inf < value < 0
        ]
        if negative and not self.clamp_negative:
            owner = owners[negative[0]]
            raise InputError(
                f"{'op' if len(owner) == 1 else 'edge'} {' -> '.join(map(brief, owner))} has a "
                f"negative {what}, {values[negative[0]]} ({len(negative)} in all); "
                "--clamp_negative (clamp_negative=True in load_graph) reads them as 0"
            )
        if negative:
            warnings.warn(f"read {len(negative)} negative {what}s as 0", stacklevel=2)
        for index in negative:
            values[index] = 0.0
        return values


def _column(
    records: Sequence[Mapping[str, Any]], chosen: str | None, common: Sequence[str]
) -> list[Any]:
    """Reads one attribute from all records, so that two meanings are never mixed."""
    folded = {key: fold(key) for key in sorted({k for r in records for k in r}, key=str)}
    for name in [chosen] if chosen else common:
        # The exact spelling wins where a record has several.
        keys = sorted((k for k in folded if folded[k] == fold(name)), key=lambda k: k != name)
        if keys:
            return [to_number(next((r[k] for k in keys if k in r), None)) for r in records]
    return [None] * len(records)
