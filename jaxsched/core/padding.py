"""Turns a graph and its hardware into a `Problem`, and a `Plan` back into the graph's ops."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsched.core import buckets, trees
from jaxsched.core.layouts import choice
from jaxsched.core.layouts.interface import Layout
from jaxsched.core.tensors import Costs, PaddedGraph, Plan, Problem
from jaxsched.problem import topology
from jaxsched.problem.graph import Graph, topological_order
from jaxsched.problem.hardware import Machine

_LARGEST_COST = 1e12  # leaves float32 room to add costs up


class Units(NamedTuple):
    """What 1.0 on the device means to the user."""

    runtime: float
    time: float
    size: float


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
    layout: Layout | None = None,
) -> Problem:
    """Returns the problem as NumPy arrays, padded to the given sizes or else to its buckets."""
    ops = ops or buckets.op_bucket(graph.num_ops)
    layout = layout or choice.choose([graph], ops)
    arcs = np.argsort(numbering(graph))[graph.edges]
    sizes = _single(graph.sizes / _mean_or_one(graph.sizes))
    structure = PaddedGraph(
        layout=layout,
        num_ops=np.int32(graph.num_ops),  # type: ignore[arg-type]
        successors=layout.edges(arcs, sizes, ops),
        predecessors=layout.edges(arcs[:, ::-1], sizes, ops),
        relations=topology.relations(arcs, graph.num_ops, ops),  # type: ignore[arg-type]
    )
    devices = devices or buckets.device_bucket(len(machine.speeds))
    return Problem(structure, _pad_costs(graph, machine, ops, devices))


def pad_alike(
    graphs: Sequence[Graph],
    machines: Sequence[Machine],
    *,
    ops: int,
    devices: int | None = None,
    layout: Layout | None = None,
) -> Problem:
    """Returns problems of one shape, stacked along a new leading axis."""
    layout = layout or choice.choose(graphs, ops)
    problems = [
        pad(graph, machine, ops=ops, devices=devices, layout=layout)
        for graph, machine in zip(graphs, machines, strict=True)
    ]
    return trees.stack(problems)


def unpad(
    graph: Graph, plans: Plan
) -> tuple[Int[np.ndarray, "count ops"], Int[np.ndarray, "count ops"]]:
    """Returns each plan's order and each op's device, with ops indexed as in `graph`."""
    order = numbering(graph)[np.asarray(plans.order)[:, : graph.num_ops]]
    device = np.zeros(order.shape, np.int32)
    np.put_along_axis(device, order, np.asarray(plans.device)[:, : graph.num_ops], axis=1)
    return order, device


def _pad_costs(graph: Graph, machine: Machine, ops: int, devices: int) -> Costs:
    unit = units(graph, machine)
    with np.errstate(over="ignore"):
        time_per_size = unit.size / machine.bandwidth / unit.time
        return Costs(
            num_devices=np.int32(len(machine.speeds)),  # type: ignore[arg-type]
            runtime=_extend(graph.runtimes[numbering(graph)] / unit.runtime, ops),
            slowness=_extend(machine.speeds.max() / machine.speeds, devices, fill=1.0),
            latency=_extend(machine.latency / unit.time, devices),
            time_per_size=_extend(time_per_size * graph.sizes.any(), devices),
        )


def _extend(values: Float[np.ndarray, "..."], size: int, fill: float = 0.0) -> Any:
    padded = np.full((size,) * values.ndim, fill, np.float32)
    padded[tuple(map(slice, values.shape))] = _single(values)
    return padded


def _single(values: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    return np.minimum(values, _LARGEST_COST).astype(np.float32)


def _mean_or_one(values: Float[np.ndarray, "count"]) -> float:
    return float(values.mean()) if values.any() else 1.0
