"""Makespans that no schedule can beat."""

import numpy as np
from jaxtyping import Float

from jaxsched.problem import constraints, topology
from jaxsched.problem.graph import Graph, runtimes_by_device, topological_order
from jaxsched.problem.hardware import Machine

_MOST_SETS = 256  # of devices to bound the work of, the smallest first


def longest_path(graph: Graph) -> float:
    """Returns the makespan on unlimited devices of speed 1, with free transfers."""
    levels = topology.bottom_levels(graph.edges, graph.runtimes, topological_order(graph))
    return float(levels.max())


def lower_bound(graph: Graph, machine: Machine) -> float:
    """Returns the larger of the critical path and the evenly shared work.

    With runtimes by device, the ops that are confined to some devices share only those, after the
    shortest path to any of them and before the shortest path from any. The overhead of hand-offs
    counts where no schedule can avoid them.
    """
    if runtimes_by_device(graph) is None:
        return float(max(longest_path(graph) / machine.speeds.max(), _shared_work(graph, machine)))
    table, order = _with_certain_overhead(graph, machine), topological_order(graph)
    shortest, delays = (table / machine.speeds).min(axis=1), _certain_delays(graph, machine)
    tails = topology.bottom_levels(graph.edges, shortest, order, delays) - shortest
    heads = topology.bottom_levels(graph.edges[:, ::-1], shortest, order[::-1], delays) - shortest
    bound, allowed = (tails + shortest).max(), np.isfinite(table)
    sets = sorted(np.unique(allowed, axis=0), key=np.sum)[:_MOST_SETS]
    for devices in (*sets, allowed.any(axis=0)):
        inside = ~allowed[:, ~devices].any(axis=1)
        work = table[inside].min(axis=1).sum() / machine.speeds[devices].sum()
        bound = max(bound, heads[inside].min() + work + tails[inside].min())
    return float(bound)


def _shared_work(graph: Graph, machine: Machine) -> float:
    """Each device in use, beyond one for each separate part of the graph, takes a hand-off."""
    if not machine.overhead:
        return graph.total_runtime / machine.speeds.sum()
    speeds, parts = -np.sort(-machine.speeds), topology.count_parts(graph.edges, graph.num_ops)
    hand_offs = np.maximum(np.arange(1, len(speeds) + 1) - parts, 0)
    return np.min((graph.total_runtime + hand_offs * machine.overhead * speeds) / speeds.cumsum())


def _with_certain_overhead(graph: Graph, machine: Machine) -> Float[np.ndarray, "ops devices"]:
    """Returns the runtimes at speed 1, with the hand-offs that each op gets from pinned ones."""
    table = constraints.runtime_table(graph, machine)
    senders = np.zeros(table.shape)
    if machine.overhead:
        home = constraints.homes(graph, machine)[graph.edges[:, :1]]
        np.add.at(senders, graph.edges[:, 1], (home >= 0) & (home != np.arange(table.shape[1])))
    return table + machine.overhead * senders * machine.speeds


def _certain_delays(graph: Graph, machine: Machine) -> Float[np.ndarray, "edges"]:
    """Only an edge between two pinned ops costs the same in every schedule."""
    sender, receiver = constraints.homes(graph, machine)[graph.edges].T
    delays = machine.transfer(graph.sizes, sender, receiver)
    return np.where((sender >= 0) & (receiver >= 0), delays, 0)
