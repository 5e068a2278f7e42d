"""Finds runtimes, sizes and memory among the attributes that people give their nodes and edges."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from jaxsched.problem.attributes import aliases, memory, units, unused
from jaxsched.problem.attributes.values import Doubts, Runtime, as_id, to_number
from jaxsched.problem.attributes.vocabulary import RUNTIME_NAMES, SIZE_NAMES, device_of, fold, key
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, brief

Node = tuple[Any, Mapping[str, Any]]
Edge = tuple[Any, Any, Mapping[str, Any]]


class Parts(NamedTuple):
    """The arguments of `Graph`, and what `graph.Provenance` keeps of their reading."""

    ops: list[tuple[Any, Runtime]]
    edges: list[tuple[Any, Any, float]]
    memory: dict[Any, Any]
    output_size: dict[Any, Any]
    shared_memory: Sequence[Any] = ()
    doubts: Doubts = Doubts()
    was_read_otherwise: bool = False


class Sources(NamedTuple):
    """Where a graph's costs came from, in words."""

    runtimes: str
    sizes: str | None
    memory: str | None = None


class Drawing(NamedTuple):
    """What a reader found. One that chose among the attributes itself says which it took."""

    nodes: list[Node]
    edges: list[Edge]
    sources: Sources | None = None
    size_names: Sequence[str] = SIZE_NAMES
    shared_memory: Sequence[Any] = ()
    doubts: Doubts = Doubts()
    was_read_otherwise: bool = False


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
    memory_attr: str | None = None
    reverse_edges: bool | None = None
    hours_per_day: float | None = None
    ignore: Sequence[str] = ()

    @property
    def times(self) -> dict[str, units.Unit]:
        """The units of time."""
        return units.times(self.hours_per_day)

    def ignores(self, name: object) -> bool:
        """Whether the caller wants this attribute or column left out."""
        return fold(name) in map(
            fold, [self.ignore] if isinstance(self.ignore, str) else self.ignore
        )

    @property
    def supplies_runtimes(self) -> bool:
        """Whether the file need not have any."""
        return bool(self.runtimes) or self.default_runtime is not None

    def resolve(self, drawing: Drawing) -> tuple[Parts, Sources]:
        """Picks the attributes to use, and warns of those that it could have picked."""
        limits.check_graph_size(len(drawing.nodes), len(drawing.edges))
        nodes, edges = drawing.nodes, list(map(_flattened, drawing.edges))
        if self.ignore:
            nodes = [(op, self._kept(data)) for op, data in nodes]
            edges = [(source, target, self._kept(data)) for source, target, data in edges]
        unused.edges_of_clusters(edges)
        if self.reverse_edges:
            edges = [(target, source, data) for source, target, data in edges]
        elif self.reverse_edges is None:
            unused.backward_edges(nodes, edges)
        drawing = drawing._replace(nodes=nodes, edges=edges)
        records = [data for _, data in nodes]
        runtimes = _column(records, self.runtime_attr, RUNTIME_NAMES)
        if not runtimes.names and "," in (self.runtime_attr or ""):
            runtimes = _by_device(nodes, str(self.runtime_attr).split(","), self.times)
        sizes = self._sizes(drawing)
        times, runtime_source = self._runtimes(nodes, runtimes)
        amounts, unit = units.convert(sizes.values, units.SIZES, lambda i: _owner(edges[i][:2]))
        times = self._clamp(times, "runtime", [(op,) for op, _ in nodes])
        amounts = self._clamp(amounts, "size", edges)
        doubts = drawing.doubts
        if not drawing.sources:
            doubts = Doubts(
                self._check_unused(drawing, runtimes, sizes) or doubts.transfers,
                unused.other_unit(sizes.names, unit) or doubts.tensors,
            )
        held, memory_names = memory.read(records, self.memory_attr)
        parts = Parts(
            [(as_id(op), time) for (op, _), time in zip(nodes, times, strict=True)],
            [
                (as_id(source), as_id(target), 0.0 if size is None else size)
                for (source, target, _), size in zip(edges, amounts, strict=True)
            ],
            _by_id(nodes, held),
            _by_id(nodes, memory.output_sizes(records)),
            drawing.shared_memory,
            doubts,
            drawing.was_read_otherwise,
        )
        own = drawing.sources or Sources(runtime_source, source(sizes.names, unit))
        if any(held) and not own.memory:
            own = own._replace(memory=source(memory_names))
        supplied = ["the table of runtimes"] * bool(self.runtimes)
        supplied += ["the default"] * (self.default_runtime is not None)
        return parts, own._replace(runtimes=" and ".join(filter(None, [own.runtimes, *supplied])))

    def _kept(self, data: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in data.items() if not self.ignores(name)}

    def _runtimes(self, nodes: list[Node], column: _Column) -> tuple[list[Any], str]:
        times, unit = units.convert(column.values, self.times, lambda i: _owner(nodes[i][:1]))
        used = set()
        for index, (op, data) in enumerate(nodes):
            names = aliases.of(op, data) if self.runtimes else []
            listed = [name for name in names if name in self.runtimes]
            used.update(listed)
            times[index] = self.runtimes[listed[0]] if listed else times[index]
            if times[index] is None and self.default_runtime is None:
                raise InputError(
                    f"op {brief(op)} has no {self.runtime_attr or 'runtime'} (its attributes: "
                    f"{', '.join(map(str, data)) or 'none'}); --runtime_attr names the one to use, "
                    "and --default_runtime or a table in --runtimes stands in for it"
                    + unused.time_in_label(data)
                )
        if nodes and (idle := [name for name in self.runtimes if name not in used]):
            if not used:
                raise InputError(
                    f"none of the given runtimes names an op: they have names such as "
                    f"{brief(idle[0])}, and the ops such as {brief(aliases.of(*nodes[0])[-1])}"
                )
            unused.warn(f"{len(idle)} of the given runtimes name no op, such as {brief(idle[0])}")
        defaulted = (data for (_, data), time in zip(nodes, times, strict=True) if time is None)
        if remark := next(filter(None, map(unused.time_in_label, defaulted)), None):
            unused.warn(f"gave an op the default runtime{remark}")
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

    def _check_unused(self, drawing: Drawing, runtimes: _Column, sizes: _Column) -> str | None:
        """Refuses or names what is stated and not read. Returns any doubt of the sizes."""
        records, links = [data for _, data in drawing.nodes], [data for *_, data in drawing.edges]
        if not self.runtime_attr:
            unused.rival_runtimes(records, runtimes.names)
        unused.mixed_units(records)
        unused.mixed_units(links)
        unused.dependencies(drawing.nodes, drawing.edges)
        if self.size_attr or not links:
            return None
        doubt = unused.rival_sizes(links, sizes.names)
        return doubt if sizes.names else unused.sizes_on_ops(records, runtimes.names) or doubt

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


def with_attributes(drawing: Drawing, attributes: Any) -> Drawing:
    """Adds what the attributes of the whole graph say of shared weights, and of doubts."""
    if not isinstance(attributes, Mapping):
        return drawing
    try:
        shared = [(one["size"], one["ops"]) for one in attributes.get("shared_memory", ())]
        doubts = Doubts(**attributes.get("doubts", {}))
    except (KeyError, TypeError):
        raise InputError(
            '"shared_memory" must list objects with "size" and "ops", and "doubts" '
            'may hold only "transfers" and "tensors"'
        ) from None
    return drawing._replace(shared_memory=shared, doubts=doubts)


def source(names: Iterable[str], unit: str | None = None) -> str | None:
    """Describes the attributes or columns that were read, if there are any."""
    return ", ".join(map(brief, names)) + f" in {unit}" * bool(unit) or None


def _by_id(nodes: list[Node], values: list[Any]) -> dict[str, Any]:
    pairs = zip(nodes, values, strict=True)
    return {str(as_id(op)): value for (op, _), value in pairs if value is not None}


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


def _by_device(nodes: list[Node], chosen: list[str], known: dict[str, units.Unit]) -> _Column:
    """Returns runtimes from an attribute for each device or kind, which are named as in a table."""
    columns = {
        device_of(n) or n.strip(): _column([d for _, d in nodes], n.strip(), ()) for n in chosen
    }
    for name, column in zip(chosen, columns.values(), strict=False):
        if not column.names:
            raise InputError(f"no op has the attribute {brief(name)}, which --runtime_attr names")
    cells = [value for column in columns.values() for value in column.values]
    times, _ = units.convert(cells, known, lambda i: _owner(nodes[i % len(nodes)][:1]))
    values = [
        {
            device: t
            for device, t in zip(columns, times[row :: len(nodes)], strict=True)
            if t is not None
        }
        for row in range(len(nodes))
    ]
    return _Column([one or None for one in values], [c.names[0] for c in columns.values()])


def _column(
    records: Sequence[Mapping[str, Any]], chosen: str | None, common: Sequence[str]
) -> _Column:
    present = sorted({name for record in records for name in record}, key=str)
    wanted = [chosen] if chosen else common
    # Spellings of one name are one attribute. With a unit, as in `time_ms`, each is its own.
    exact = ([n for n in present if fold(n) == fold(name)] for name in wanted)
    with_unit = ([n] for name in wanted for n in present if key(n) == name)
    names = next(filter(None, (*exact, *with_unit)), [])
    names.sort(key=lambda name: name not in wanted)  # the exact one wins where a record has several
    return _Column([to_number(next((r[n] for n in names if n in r), None)) for r in records], names)
