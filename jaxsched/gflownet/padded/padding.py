"""Turns a graph and its hardware into a `Problem`, and a `Plan` back into the graph's ops."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxsched.gflownet.layouts import choice
from jaxsched.gflownet.layouts.interface import Layout
from jaxsched.gflownet.padded import constraint_tables
from jaxsched.gflownet.padded.tensors import Costs, PaddedGraph, Plan, Problem
from jaxsched.problem import constraints, topology
from jaxsched.problem.graph import Graph, runtimes_by_device, topological_order
from jaxsched.problem.hardware import Machine
from jaxsched.runtime import buckets, trees

LARGEST_COST = 1e12  # leaves float32 room to add costs up


class Units(NamedTuple):
    """What 1.0 on the device means to the user."""

    runtime: float
    time: float
    size: float


class Traits(NamedTuple):
    """Which constraints and costs a padded problem has room for."""

    confined: bool  # runtimes by device
    limited: bool  # memory
    has_overhead: bool = False

    @classmethod
    def of(cls, graphs: Sequence[Graph], machines: Sequence[Machine]) -> "Traits":
        """Returns what any of these problems needs."""
        pairs = zip(graphs, machines, strict=True)
        return cls(
            confined=any(runtimes_by_device(graph) for graph in graphs),
            limited=any(constraints.is_limited(m) and graph.memory.any() for graph, m in pairs),
            has_overhead=any(machine.overhead for machine in machines),
        )


def units(graph: Graph, machine: Machine) -> Units:
    """Returns the units of the padded problem."""
    runtime = _mean_or_one(_least_runtimes(graph, machine))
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
    traits: Traits | None = None,
    related: bool = False,
) -> Problem:
    """Returns the problem as NumPy arrays, padded to the given sizes or else to its buckets.

    A large one gets its relations only if it must be `related`.
    """
    traits = traits or Traits.of([graph], [machine])
    ops = ops or buckets.op_bucket(graph.num_ops)
    layout = layout or choice.choose([graph], ops)
    related |= ops <= choice.MAX_DENSE_OPS
    structure = PaddedGraph(
        layout=layout,
        num_ops=np.int32(graph.num_ops),  # type: ignore[arg-type]
        successors=layout.edges(arcs(graph), sizes(graph), ops),
        predecessors=layout.edges(arcs(graph)[:, ::-1], sizes(graph), ops),
        relations=topology.relations(arcs(graph), graph.num_ops, ops) if related else None,  # type: ignore[arg-type]
    )
    devices = devices or buckets.device_bucket(len(machine.speeds))
    costs, order = _pad_costs(graph, machine, ops, devices, traits), numbering(graph)
    if traits.confined:
        runtimes = constraints.runtime_table(graph, machine)[order] / units(graph, machine).runtime
        table = constraint_tables.device_runtimes(runtimes, machine, costs)
        structure = structure._replace(device_runtimes=table)
    if traits.limited:
        memory = constraint_tables.memory(graph, machine, order, arcs(graph), (ops, devices))
        structure = structure._replace(memory=memory)
    return Problem(structure, costs)


def pad_alike(
    graphs: Sequence[Graph],
    machines: Sequence[Machine],
    *,
    ops: int,
    devices: int | None = None,
    layout: Layout | None = None,
    traits: Traits | None = None,
    related: bool = False,
) -> Problem:
    """Returns problems of one shape, stacked along a new leading axis."""
    layout = layout or choice.choose(graphs, ops)
    traits = traits or Traits.of(graphs, machines)
    problems = [
        pad(graph, machine, ops=ops, devices=devices, layout=layout, traits=traits, related=related)
        for graph, machine in zip(graphs, machines, strict=True)
    ]
    return trees.stack(problems)


def pad_plans(steps: Sequence[tuple[ArrayLike, ArrayLike]], ops: int) -> Plan:
    """Stacks schedules, each as the op and the device of its steps, and adds the padding steps."""
    orders = np.tile(np.arange(ops, dtype=np.int32), (len(steps), 1))
    devices = np.zeros_like(orders)
    for row, (order, device) in enumerate(steps):
        orders[row, : np.size(order)], devices[row, : np.size(order)] = order, device
    return Plan(orders, devices)  # type: ignore[arg-type]


def unpad(
    graph: Graph, plans: Plan
) -> tuple[Int[np.ndarray, "count ops"], Int[np.ndarray, "count ops"]]:
    """Returns each plan's order and each op's device, with ops indexed as in `graph`."""
    order = numbering(graph)[np.asarray(plans.order)[:, : graph.num_ops]]
    device = np.zeros(order.shape, np.int32)
    np.put_along_axis(device, order, np.asarray(plans.device)[:, : graph.num_ops], axis=1)
    return order, device


def machine_of(costs: Costs, like: Machine, unit: Units) -> Machine:
    """Inverts the padding of a machine's costs. Its kinds and memory are those of `like`."""
    real = slice(len(like.speeds))
    latency, time_per_size = (
        np.array(links[real, real], float) * unit.time
        for links in (costs.latency, costs.time_per_size)
    )
    with np.errstate(divide="ignore"):
        bandwidth = unit.size / time_per_size
    speeds = unit.runtime / (np.array(costs.slowness[real], float) * unit.time)
    overhead = 0.0 if costs.overhead is None else float(costs.overhead) * unit.time
    return like._replace(latency=latency, bandwidth=bandwidth, speeds=speeds, overhead=overhead)


def arcs(graph: Graph) -> Int[np.ndarray, "edges 2"]:
    """Returns the edges, between ops as the device numbers them."""
    return np.argsort(numbering(graph))[graph.edges]


def sizes(graph: Graph) -> Float[np.ndarray, "edges"]:
    """Returns the data on each edge, in the device's unit."""
    return _single(graph.sizes / _mean_or_one(graph.sizes))


def _pad_costs(graph: Graph, machine: Machine, ops: int, devices: int, traits: Traits) -> Costs:
    unit = units(graph, machine)
    runtimes = _least_runtimes(graph, machine)[numbering(graph)] / unit.runtime
    if traits.confined:
        runtimes = np.maximum(runtimes, constraint_tables.LEAST_RUNTIME)
    with np.errstate(over="ignore"):
        time_per_size = unit.size / machine.bandwidth / unit.time
        return Costs(
            num_devices=np.int32(len(machine.speeds)),  # type: ignore[arg-type]
            runtime=_extend(runtimes, ops),
            slowness=_extend(machine.speeds.max() / machine.speeds, devices, fill=1.0),
            latency=_extend(machine.latency / unit.time, devices),
            time_per_size=_extend(time_per_size * graph.sizes.any(), devices),
            overhead=_extend(np.array(machine.overhead / unit.time), 1)
            if traits.has_overhead
            else None,
        )


def _least_runtimes(graph: Graph, machine: Machine) -> Float[np.ndarray, "ops"]:
    """These exceed `graph.runtimes` where the machine lacks an op's fastest kind."""
    return constraints.runtime_table(graph, machine).min(axis=1)


def _extend(values: Float[np.ndarray, "..."], size: int, fill: float = 0.0) -> Any:
    padded = np.full((size,) * values.ndim, fill, np.float32)
    padded[tuple(map(slice, values.shape))] = _single(values)
    return padded


def _single(values: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    return np.minimum(values, LARGEST_COST).astype(np.float32)


def _mean_or_one(values: Float[np.ndarray, "count"]) -> float:
    return float(values.mean()) if values.any() else 1.0
