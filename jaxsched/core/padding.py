"""Turns a graph and its hardware into float32 tensors whose shapes fall into a few buckets.

Ops are renumbered by falling bottom level, which is a topological order, and times are in units
of the mean runtime on the fastest device. So nothing on the device depends on the user's units.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int, Int8

from jaxsched.problem import topology
from jaxsched.problem.graph import Graph, topological_order
from jaxsched.problem.hardware import Machine

# Costs are capped here, which leaves float32 room to add them up.
_LARGEST_COST = 1e12
_EDGES_PER_OP = 64


class Edges(NamedTuple):
    """Adjacency in compressed rows: op `i` owns the entries `offsets[i]:offsets[i + 1]`."""

    offsets: Int[Array, "ops+1"]
    neighbour: Int[Array, "edges"]
    size: Float[Array, "edges"]


class PaddedGraph(NamedTuple):
    """A graph's structure. Ops from `num_ops` on are padding and have no edges."""

    num_ops: Int[Array, ""]
    successors: Edges
    predecessors: Edges
    relations: Int8[Array, "ops ops"]


class Costs(NamedTuple):
    """Everything that a guess about the hardware can change. Padding costs nothing."""

    num_devices: Int[Array, ""]
    runtime: Float[Array, "ops"]
    slowness: Float[Array, "devices"]
    latency: Float[Array, "devices devices"]
    time_per_size: Float[Array, "devices devices"]


class Problem(NamedTuple):
    """One scheduling problem."""

    graph: PaddedGraph
    costs: Costs


class Units(NamedTuple):
    """What 1.0 on the device means to the user."""

    runtime: float
    time: float
    size: float


def power_of_two(count: int) -> int:
    """Returns the least power of two that is at least `count`."""
    return 1 << max(count - 1, 0).bit_length()


def op_bucket(num_ops: int) -> int:
    """Returns the padded number of ops: 32, 64, ..., 1,024, then multiples of 1,024."""
    return max(32, power_of_two(num_ops)) if num_ops <= 1024 else -(-num_ops // 1024) * 1024


def device_bucket(num_devices: int) -> int:
    """Returns the padded number of devices: 4, 8, ..., 64."""
    return max(4, power_of_two(num_devices))


def edge_bucket(ops: int, num_edges: int) -> int:
    """Returns the padded number of edges. Unused entries are never read, so it is generous."""
    return max(min(ops * (ops - 1) // 2, _EDGES_PER_OP * ops), power_of_two(num_edges))


def units(graph: Graph, machine: Machine) -> Units:
    """Returns the units of the padded problem."""
    runtime = _mean_or_one(graph.runtimes)
    return Units(runtime, runtime / float(machine.speeds.max()), _mean_or_one(graph.sizes))


@functools.lru_cache(maxsize=64)
def numbering(graph: Graph) -> Int[np.ndarray, "ops"]:
    """Returns, for each op number on the device, the op's index in `graph`."""
    order = topological_order(graph)
    # Rounding first makes ties fall the same way in any unit of time.
    runtimes = _single(graph.runtimes / _mean_or_one(graph.runtimes))
    levels = topology.bottom_levels(graph.edges, runtimes, order)
    return order[np.argsort(-levels[order], kind="stable")]


def pad(
    graph: Graph,
    machine: Machine,
    *,
    ops: int | None = None,
    devices: int | None = None,
    edges: int | None = None,
) -> Problem:
    """Returns the problem as NumPy arrays, padded to the given sizes or else to its buckets."""
    ops = ops or op_bucket(graph.num_ops)
    arcs = np.argsort(numbering(graph))[graph.edges]
    sizes = graph.sizes / _mean_or_one(graph.sizes)
    capacity = edges or edge_bucket(ops, len(arcs))
    structure = PaddedGraph(
        num_ops=np.int32(graph.num_ops),  # type: ignore[arg-type]
        successors=_compress(arcs, sizes, ops, capacity),
        predecessors=_compress(arcs[:, ::-1], sizes, ops, capacity),
        relations=topology.relations(arcs, graph.num_ops, ops),  # type: ignore[arg-type]
    )
    return Problem(structure, _pad_costs(graph, machine, ops, devices))


def _pad_costs(graph: Graph, machine: Machine, ops: int, devices: int | None) -> Costs:
    unit = units(graph, machine)
    count = len(machine.speeds)
    devices = devices or device_bucket(count)
    with np.errstate(over="ignore"):
        time_per_size = unit.size / machine.bandwidth / unit.time
        return Costs(
            num_devices=np.int32(count),  # type: ignore[arg-type]
            runtime=_extend(graph.runtimes[numbering(graph)] / unit.runtime, ops),
            slowness=_extend(machine.speeds.max() / machine.speeds, devices, fill=1.0),
            latency=_extend(machine.latency / unit.time, devices),
            time_per_size=_extend(time_per_size * graph.sizes.any(), devices),
        )


def _compress(
    arcs: Int[np.ndarray, "edges 2"], sizes: Float[np.ndarray, "edges"], ops: int, capacity: int
) -> Edges:
    order = np.lexsort((arcs[:, 1], arcs[:, 0]))
    offsets = np.searchsorted(arcs[order, 0], np.arange(ops + 1)).astype(np.int32)
    neighbour = np.zeros(capacity, np.int32)
    neighbour[: len(arcs)] = arcs[order, 1]
    return Edges(offsets, neighbour, _extend(sizes[order], capacity))  # type: ignore[arg-type]


def _extend(values: Float[np.ndarray, "..."], size: int, fill: float = 0.0) -> Float[Array, "..."]:
    padded = np.full((size,) * values.ndim, fill, np.float32)
    padded[tuple(map(slice, values.shape))] = _single(values)
    return padded  # type: ignore[return-value]


def _single(values: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    return np.minimum(values, _LARGEST_COST).astype(np.float32)


def _mean_or_one(values: Float[np.ndarray, "count"]) -> float:
    return float(values.mean()) if values.any() else 1.0
