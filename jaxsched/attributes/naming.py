"""Finds runtimes, sizes and memory among the attributes that people give their nodes and edges."""

import dataclasses
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from jaxsched.attributes import units, unused
from jaxsched.attributes.values import Runtime, UnreadMemory, as_id, as_memory, to_number
from jaxsched.attributes.vocabulary import RUNTIME_NAMES, SIZE_NAMES, fold, key
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, brief

Node = tuple[Any, Mapping[str, Any]]
Edge = tuple[Any, Any, Mapping[str, Any]]

_LINE_BREAK = re.compile(r"\\[nlr]|\n")  # in a label; Graphviz has three of its own


class Parts(NamedTuple):
    """The arguments of `Graph`."""

    ops: list[tuple[Any, Runtime]]
    edges: list[tuple[Any, Any, float]]
    memory: dict[Any, Any]


class Sources(NamedTuple):
    """Where a graph's costs came from, in words."""

    runtimes: str
    sizes: str | None


class Drawing(NamedTuple):
    """What a reader found. One that chose among the attributes itself says which it took."""

    nodes: list[Node]
    edges: list[Edge]
    sources: Sources | None = None
    size_names: Sequence[str] = SIZE_NAMES


class _Column(NamedTuple):
    """One attribute of all records, so that two meanings are never mixed."""

    values: list[Any]
    names: list[str]  # its spellings


@dataclasses.dataclass(frozen=True)
class Naming:
    """How to read costs from attributes. `load_graph` explains each field."""

    runtime_attr: str | None = None
    size_attr: str | None = None
    clamp_negative: bool = False
    runtimes: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    default_runtime: float | None = None

    @property
    def supplies_runtimes(self) -> bool:
        """Whether the file need not have any."""
        return bool(self.runtimes) or self.default_runtime is not None

    def resolve(self, drawing: Drawing) -> tuple[Parts, Sources]:
        """Picks the attributes to use, and warns of those that it could have picked."""
        limits.check_graph_size(len(drawing.nodes), len(drawing.edges))
        drawing = drawing._replace(edges=list(map(_flattened, drawing.edges)))
        nodes, edges = drawing.nodes, drawing.edges
        records = [data for _, data in nodes]
        runtimes = _column(records, self.runtime_attr, RUNTIME_NAMES)
        sizes = self._sizes(drawing)
        times, runtime_source = self._runtimes(nodes, runtimes)
        amounts, unit = units.convert(sizes.values, units.SIZES, lambda i: _owner(edges[i][:2]))
        times = self._clamp(times, "runtime", [(op,) for op, _ in nodes])
        amounts = self._clamp(amounts, "size", edges)
        if not drawing.sources:
            self._warn(drawing, runtimes, sizes)
        memory = zip(nodes, _column(records, None, ["memory"]).values, strict=True)
        parts = Parts(
            [(as_id(op), time) for (op, _), time in zip(nodes, times, strict=True)],
            [
                (as_id(source), as_id(target), 0.0 if size is None else size)
                for (source, target, _), size in zip(edges, amounts, strict=True)
            ],
            {
                str(as_id(op)): UnreadMemory(value) if as_memory(value) is None else value
                for (op, _), value in memory
                if value is not None
            },
        )
        own = drawing.sources or Sources(runtime_source, source(sizes.names, unit))
        supplied = ["the table of runtimes"] * bool(self.runtimes)
        supplied += ["the default"] * (self.default_runtime is not None)
        return parts, own._replace(runtimes=" and ".join(filter(None, [own.runtimes, *supplied])))

    def _runtimes(self, nodes: list[Node], column: _Column) -> tuple[list[Any], str]:
        times, unit = units.convert(column.values, units.TIMES, lambda i: _owner(nodes[i][:1]))
        used = set()
        for index, (op, data) in enumerate(nodes):
            listed = [name for name in _aliases(op, data) if name in self.runtimes]
            used.update(listed)
            times[index] = self.runtimes[listed[0]] if listed else times[index]
            if times[index] is None and self.default_runtime is None:
                raise InputError(
                    f"op {brief(op)} has no {self.runtime_attr or 'runtime'} (its attributes: "
                    f"{', '.join(map(str, data)) or 'none'}); --runtime_attr names the one to use, "
                    "and --default_runtime or a table in --runtimes stands in for it"
                )
        if idle := [name for name in self.runtimes if name not in used]:
            unused.warn(f"{len(idle)} of the given runtimes name no op, such as {brief(idle[0])}")
        times = [self.default_runtime if time is None else time for time in times]
        return times, source(column.names, unit) or ""

    def _sizes(self, drawing: Drawing) -> _Column:
        """A `size_attr` that only the ops have is what each sends to its successors."""
        column = _column([data for *_, data in drawing.edges], self.size_attr, drawing.size_names)
        if column.names or not self.size_attr or not drawing.edges:
            return column
        column = _column([data for _, data in drawing.nodes], self.size_attr, ())
        if not column.names:
            raise InputError(f"no edge has the attribute {brief(self.size_attr)}")
        sent = {str(op): size for (op, _), size in zip(drawing.nodes, column.values, strict=True)}
        return column._replace(values=[sent.get(str(edge[0])) for edge in drawing.edges])

    def _warn(self, drawing: Drawing, runtimes: _Column, sizes: _Column) -> None:
        records = [data for _, data in drawing.nodes]
        if not self.runtime_attr:
            unused.rival_runtimes(records, runtimes.names)
        if not self.size_attr and drawing.edges:
            unused.rival_sizes([data for *_, data in drawing.edges], sizes.names)
            if not sizes.names:
                unused.sizes_on_ops(records, runtimes.names)
        unused.mixed_units(records)
        unused.mixed_units([data for *_, data in drawing.edges])
        unused.dependencies(drawing.nodes, drawing.edges)

    def _clamp(self, values: list[Any], what: str, owners: Sequence[tuple[Any, ...]]) -> list[Any]:
        negative = [
            index
            for index, value in enumerate(values)
            if isinstance(value, int | float) and -math.inf < value < 0
        ]
        if negative and not self.clamp_negative:
            raise InputError(
                f"{_owner(owners[negative[0]][:2])} has a "
                f"negative {what}, {values[negative[0]]} ({len(negative)} in all); "
                "--clamp_negative (clamp_negative=True in load_graph) reads them as 0"
            )
        if negative:
            unused.warn(f"read {len(negative)} negative {what}s as 0")
        for index in negative:
            values[index] = 0.0
        return values


def source(names: Iterable[str], unit: str | None = None) -> str | None:
    """Describes the attributes or columns that were read, if there are any."""
    return ", ".join(map(brief, names)) + f" in {unit}" * bool(unit) or None


def _flattened(edge: Edge) -> Edge:
    """Adds what an attribute holds under names such as `data.size`."""
    source, target, data = edge
    inner = {
        f"{outer}.{name}": value
        for outer, group in data.items()
        if isinstance(group, dict)
        for name, value in group.items()
    }
    return (source, target, {**inner, **data}) if inner else edge


def _owner(ends: Sequence[Any]) -> str:
    return f"{'op' if len(ends) == 1 else 'edge'} {' -> '.join(map(brief, ends))}"


def _aliases(op: Any, data: Mapping[str, Any]) -> list[str]:
    """The names under which a table may list an op, the most specific first."""
    labels = [str(data[name]).strip() for name in ("label", "name") if name in data]
    lines = [[line.strip() for line in _LINE_BREAK.split(label)] for label in labels]
    joined = [separator.join(parts) for parts in lines for separator in ("\n", " ")]
    return [str(as_id(op)), *labels, *joined, *(parts[0] for parts in lines)]


def _column(
    records: Sequence[Mapping[str, Any]], chosen: str | None, common: Sequence[str]
) -> _Column:
    present = sorted({name for record in records for name in record}, key=str)
    wanted = [chosen] if chosen else common
    # Spellings of one name are one attribute. With a unit, as in `time_ms`, each is its own.
    exact = ([n for n in present if fold(n) == fold(name)] for name in wanted)
    with_unit = ([n] for name in wanted for n in present if key(n) == name and name != "memory")
    names = next(filter(None, (*exact, *with_unit)), [])
    names.sort(key=lambda name: name not in wanted)  # the exact one wins where a record has several
    return _Column([to_number(next((r[n] for n in names if n in r), None)) for r in records], names)
