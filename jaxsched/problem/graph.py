"""A computation graph: named ops with runtimes, and edges with sizes."""

from __future__ import annotations

import copy
import functools
import graphlib
import hashlib
import json
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsched.problem import op_runtimes
from jaxsched.problem.attributes import naming
from jaxsched.problem.attributes.values import Doubts, Runtime, UnreadMemory, as_memory
from jaxsched.problem.op_runtimes import ByDevice
from jaxsched.problem.weights import SharedWeights
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, brief, check_number, located, require

if TYPE_CHECKING:
    import networkx as nx

OpId = str | int


class Provenance(NamedTuple):
    """What a reader knows of a graph beyond its content."""

    doubts: Doubts = Doubts()
    is_estimated: bool = False  # by the roofline, so that its digest follows the release
    # Logs of version 1 know a graph only by its digest, and by the ops of their own release.
    was_read_otherwise: bool = False  # by release 0.3
    dead_ops: frozenset[str] = frozenset()  # which release 0.2 traced


class Graph:
    """An immutable directed acyclic graph of ops.

    >>> graph = Graph({"load": 2.0, "add": 1.0}, [("load", "add", 4096)])
    >>> graph.num_ops, graph.total_runtime
    (2, 3.0)
    >>> Graph({"conv": {"gpu": 1.0, "cpu": 9.0}, "save": {2: 0.5}}, memory={"conv": 3e9}).runtimes
    array([1. , 0.5])

    Args:
      ops: Each op's runtime by id, or (id, runtime) pairs. Ids are strings or integers;
        `1` and `"1"` name the same op. A runtime may be a mapping from a device's index or kind
        to the time there. An index wins over a kind, and a device that is left out cannot run it.
      edges: (source, target) or (source, target, size). A repeated edge counts once, with its
        largest size, since its transfers overlap.
      memory: By id, what an op adds to its device, or frees there if negative; by default 0. Only
        an op that can run on a single device may free any.
      output_size: By id, the size of what an op makes; by default that of its largest outgoing
        edge. Where any op states one, a device's memory counts the outputs that are alive.
      shared_memory: (size, ops) for each weight that several ops read. Every device that runs one
        of those ops holds it once.

    Attributes:
      ids: The ops' ids, in the order given. Arrays over ops follow this order.
      runtimes: Each op's least runtime on a device of speed 1.
      edges: The (source, target) indices of each edge, sorted.
      sizes: The amount of data on each edge.
      memory: Each op's memory, with each shared weight at the first op that reads it.
      output_sizes: The size of each op's output.
    """

    ids: tuple[OpId, ...]
    runtimes: Float[np.ndarray, "ops"]
    edges: Int[np.ndarray, "edges 2"]
    sizes: Float[np.ndarray, "edges"]
    memory: Float[np.ndarray, "ops"]
    _provenance = Provenance()

    def __init__(
        self,
        ops: Mapping[Any, Runtime] | Iterable[tuple[Any, Runtime]],
        edges: Iterable[tuple[Any, ...]] = (),
        *,
        memory: Mapping[Any, float] | None = None,
        output_size: Mapping[Any, float] | None = None,
        shared_memory: Iterable[tuple[float, Sequence[Any]]] = (),
    ) -> None:
        pairs = list(ops.items() if isinstance(ops, Mapping) else ops)
        if not pairs:
            raise InputError("the graph has no ops")
        limits.check_graph_size(ops=len(pairs))
        self.ids = tuple(_check_id(op) for op, _ in pairs)
        self._index: dict[str, int] = {}
        for index, op in enumerate(self.ids):
            if self._index.setdefault(str(op), index) != index:
                raise InputError(f"the op id {brief(op)} is repeated")
        self.runtimes, self._by_device = op_runtimes.read_runtimes(pairs)
        self._own_memory, self._unread_memory = self._read_amounts("memory", memory, 0.0)
        with located("shared_memory"):
            self._shared = SharedWeights.read(shared_memory, functools.partial(index_of, self))
        self.memory = self._own_memory + self._shared.at_first_readers(self.num_ops)
        self._stated_outputs, self._unread_outputs = self._read_amounts(
            "output_size", output_size, np.nan
        )
        for op in np.flatnonzero(self._stated_outputs < 0)[:1]:
            raise InputError(f"the output_size of op {brief(self.ids[op])} is negative")
        sizes = self._merge(list(edges))
        ordered = sorted(sizes)
        self.edges = np.array(ordered, dtype=np.int64).reshape(-1, 2)
        self.sizes = np.array([sizes[edge] for edge in ordered], dtype=np.float64)
        with np.errstate(over="ignore"):
            held = np.abs(self.memory).sum() + np.nansum(self._stated_outputs)
            if not np.isfinite(self.runtimes.sum() + self.sizes.sum() + held):
                raise InputError(
                    "the runtimes, sizes or memory add up to more than a float64 holds"
                )
        self._topological_order = self._sort()
        for array in (self.runtimes, self.edges, self.sizes, self.memory):
            array.flags.writeable = False

    @property
    def num_ops(self) -> int:
        """The number of ops."""
        return len(self.ids)

    @property
    def total_runtime(self) -> float:
        """The sum of `runtimes`: the makespan on one device of speed 1."""
        return float(self.runtimes.sum())

    @functools.cached_property
    def output_sizes(self) -> Float[np.ndarray, "ops"]:
        """The size of each op's output."""
        largest = np.zeros(self.num_ops)
        np.maximum.at(largest, self.edges[:, 0], self.sizes)
        sizes = np.where(np.isnan(self._stated_outputs), largest, self._stated_outputs)
        sizes.flags.writeable = False
        return sizes

    @classmethod
    def from_networkx(
        cls,
        graph: nx.DiGraph,
        *,
        runtime_attr: str | None = None,
        size_attr: str | None = None,
        reverse_edges: bool | None = None,
        ignore: Sequence[str] = (),
    ) -> Graph:
        """Reads a directed networkx graph, under the same attribute names as `load_graph`."""
        if not graph.is_directed():
            raise InputError("the graph is undirected, so its ops have no order")
        drawing = naming.Drawing(list(graph.nodes(data=True)), list(graph.edges(data=True)))
        choices = naming.Naming(runtime_attr, size_attr, reverse_edges=reverse_edges, ignore=ignore)
        return from_parts(choices.resolve(naming.with_attributes(drawing, graph.graph))[0])

    def to_networkx(self) -> nx.DiGraph:
        """Returns a networkx graph, with the attributes of the native file."""
        import networkx as nx

        graph: nx.DiGraph = nx.DiGraph(**graph_attributes(self))
        graph.add_nodes_from(zip(self.ids, op_attributes(self), strict=True))
        graph.add_weighted_edges_from(named_edges(self), weight="size")
        return graph

    @classmethod
    def from_jax(cls, fn: Callable[..., Any], *args: Any, **kwargs: Any) -> Graph:
        """Traces a call. Each equation becomes an op, with estimated seconds and bytes.

        Each argument's and constant's bytes are the memory of the ops that read it. Whatever
        is no array is static. So are Python's numbers, if given by keyword or if `fn` needs them.
        """
        from jaxsched.problem.costs.tracing import trace  # it imports JAX

        parts, dead = trace(fn, args, kwargs)
        return from_parts(parts, is_estimated=True, dead_ops=frozenset(dead))

    @classmethod
    def from_torch(cls, module: Any, /, *args: Any, **kwargs: Any) -> Graph:
        """Exports a call of a PyTorch module, with estimated seconds and bytes.

        Nothing is computed, so the module and its arguments may be on the meta device. An op is
        named after its module, as in `layers.0.attention.q/linear`. Each weight and argument is the
        memory of the ops that read it.
        """
        require("torch", "torch")
        from jaxsched.problem.costs.torch_export import export

        return from_parts(export(module, args, kwargs), is_estimated=True)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Graph)
            and self._digest == other._digest
            and np.array_equal(self.memory, other.memory)
            and np.array_equal(self.output_sizes, other.output_sizes)
            and all(map(np.array_equal, self._shared, other._shared))
        )

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Graph({self.num_ops} ops, {len(self.edges)} edges)"

    @functools.cached_property
    def _digest(self) -> str:
        digest = hashlib.sha256(json.dumps([str(op) for op in self.ids]).encode())
        for array in (self.runtimes, self.edges, self.sizes):
            digest.update(array.astype("<f8").tobytes())
        if self._by_device:
            digest.update(json.dumps(self._by_device.keys).encode())
            digest.update(self._by_device.times.astype("<f8").tobytes())
        return digest.hexdigest()

    def _read_amounts(
        self, name: str, given: Mapping[Any, Any] | None, default: float
    ) -> tuple[Float[np.ndarray, "ops"], dict[int, UnreadMemory]]:
        if not isinstance(given, Mapping | None):
            raise InputError(f"{name} must map op ids to numbers, not {brief(given)}")
        amounts, unread = np.full(self.num_ops, default), {}
        for op, value in (given or {}).items():
            with located(name):
                index, amount = index_of(self, op), as_memory(value)
            if isinstance(value, UnreadMemory):
                unread[index] = value
            elif amount is None:
                raise InputError(f"the {name} of op {brief(op)} is no number: {brief(value)}")
            else:
                amounts[index] = amount
        return amounts, unread

    def _merge(self, edges: list[tuple[Any, ...]]) -> dict[tuple[int, int], float]:
        limits.check_graph_size(edges=len(edges))
        sizes: dict[tuple[int, int], float] = {}
        for source, target, *rest in edges:
            try:
                edge = (index_of(self, source), index_of(self, target))
                size = check_number("its size", rest[0]) if rest else 0.0
            except InputError as error:
                raise InputError(f"edge {brief(source)} -> {brief(target)}: {error}") from None
            sizes[edge] = max(size, sizes.get(edge, 0.0))
        return sizes

    def _sort(self) -> Int[np.ndarray, "ops"]:
        if (self.edges[:, 0] < self.edges[:, 1]).all():
            return np.arange(self.num_ops)
        return sort_ops(self, self.edges.tolist(), "the graph has a cycle")


def check_graph(graph: object) -> Graph:
    """Returns `graph` if it is one."""
    if not isinstance(graph, Graph):
        raise InputError(
            "graph must be a jaxsched.Graph, from load_graph or Graph.from_networkx, "
            f"not {brief(graph)}"
        )
    return graph


def index_of(graph: Graph, op: object) -> int:
    """Returns the position of the op with this id."""
    try:
        return graph._index[str(op)]
    except KeyError:
        raise InputError(f"unknown op {brief(op)}") from None


def fingerprint(graph: Graph) -> str:
    """Returns a digest of the ids, runtimes, edges and sizes. Stored files hold it.

    It leaves out memory and output sizes, which change no measurement.
    """
    return graph._digest


def shape_fingerprint(graph: Graph) -> str:
    """Returns a digest of all that a run depends on, which the prices of ops are not."""
    digest = hashlib.sha256(json.dumps([str(op) for op in graph.ids]).encode())
    for array in (graph.edges, graph.sizes, graph.output_sizes, graph.memory):
        digest.update(array.astype("<f8").tobytes())
    return digest.hexdigest()


def from_parts(parts: naming.Parts, **known: Any) -> Graph:
    """Returns the graph that a reader found. `known` are further fields of its `Provenance`."""
    memory: Any = {
        name: getattr(parts, name) for name in ("memory", "output_size", "shared_memory")
    }
    graph = Graph(parts.ops, parts.edges, **memory)
    graph._provenance = Provenance(
        parts.doubts, was_read_otherwise=parts.was_read_otherwise, **known
    )
    return graph


def provenance(graph: Graph) -> Provenance:
    """Returns what its reader knew."""
    return graph._provenance


def own_memory(graph: Graph) -> Float[np.ndarray, "ops"]:
    """Returns each op's memory without the shared weights."""
    return graph._own_memory


def shared_weights(graph: Graph) -> SharedWeights:
    """Returns the weights that several ops read."""
    return graph._shared


def topological_order(graph: Graph) -> Int[np.ndarray, "ops"]:
    """Returns the ops' indices, each after all of its predecessors."""
    return graph._topological_order


def runtimes_by_device(graph: Graph) -> ByDevice | None:
    """Returns the runtimes that were given as mappings, if any were."""
    return graph._by_device


def unread_memory(graph: Graph) -> Mapping[int, UnreadMemory]:
    """Returns, by the op's index, what a file gave as memory that is no number."""
    return graph._unread_memory


def unread_outputs(graph: Graph) -> Mapping[int, UnreadMemory]:
    """Returns, by the op's index, what a file gave as an output size that is no amount."""
    return graph._unread_outputs


def states_output_sizes(graph: Graph) -> bool:
    """Returns whether any op was given an `output_size` other than 0."""
    return bool((graph._stated_outputs > 0).any() or graph._unread_outputs)


def op_attributes(graph: Graph) -> list[dict[str, Any]]:
    """Returns each op's `runtime` as it was given, and any `memory` and `output_size`."""
    records = []
    for index, least in enumerate(graph.runtimes.tolist()):
        record = {"runtime": (graph._by_device and graph._by_device.of(index)) or least}
        if memory := graph._unread_memory.get(index) or float(graph._own_memory[index]):
            record["memory"] = memory
        if index in graph._unread_outputs or not np.isnan(graph._stated_outputs[index]):
            stated = float(graph._stated_outputs[index])
            record["output_size"] = graph._unread_outputs.get(index, stated)
        records.append(record)
    return records


def graph_attributes(graph: Graph) -> dict[str, Any]:
    """Returns any `shared_memory` and `doubts`, which `naming.with_attributes` reads."""
    shared = [
        {"size": size, "ops": [graph.ids[op] for op in ops]}
        for size, ops in graph._shared.by_weight()
    ]
    doubts = {name: text for name, text in graph._provenance.doubts._asdict().items() if text}
    return {
        name: value for name, value in {"shared_memory": shared, "doubts": doubts}.items() if value
    }


def named_edges(graph: Graph) -> list[tuple[OpId, OpId, float]]:
    """Returns (source id, target id, size) for each edge."""
    pairs = zip(graph.edges.tolist(), graph.sizes.tolist(), strict=True)
    return [(graph.ids[source], graph.ids[target], size) for (source, target), size in pairs]


def with_costs(
    graph: Graph, runtimes: Float[np.ndarray, "ops"], sizes: Float[np.ndarray, "edges"]
) -> Graph:
    """Returns the same ops and edges with other costs, which the caller knows to be valid.

    An op's runtimes by device keep their ratios.
    """
    other = copy.copy(graph)
    for derived in ("_digest", "output_sizes"):
        vars(other).pop(derived, None)
    other.runtimes, other.sizes = np.array(runtimes, np.float64), np.array(sizes, np.float64)
    other.runtimes.flags.writeable = other.sizes.flags.writeable = False
    if graph._by_device:
        ratio = np.divide(
            runtimes, graph.runtimes, out=np.ones(graph.num_ops), where=graph.runtimes > 0
        )
        times = graph._by_device.times.copy()
        np.multiply(times, ratio[:, None], out=times, where=np.isfinite(times))
        other._by_device = graph._by_device._replace(times=times)
    return other


def sort_ops(graph: Graph, arcs: Iterable[Any], complaint: str) -> Int[np.ndarray, "ops"]:
    """Orders the ops along (before, after) `arcs`, or names a cycle after `complaint`."""
    waits: dict[int, list[int]] = {op: [] for op in range(graph.num_ops)}
    for before, after in arcs:
        waits[after].append(before)
    try:
        return np.fromiter(graphlib.TopologicalSorter(waits).static_order(), dtype=np.int64)
    except graphlib.CycleError as error:
        names = [str(graph.ids[op]) for op in error.args[1]]
        shown = names if len(names) <= 20 else [*names[:15], "...", *names[-3:]]
        raise InputError(f"{complaint}: {' -> '.join(shown)}") from None


def _check_id(op: object) -> OpId:
    if isinstance(op, str):
        return str(op)
    if isinstance(op, numbers.Integral) and not isinstance(op, bool):
        return int(op)
    raise InputError(f"an op id must be a string or an integer, not {brief(op)}")
