"""Gives each op a device so that the memory fits, whatever the order."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsched.problem import constraints
from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import Machine

_MOST_VARIABLES, _MOST_NODES = 4096, 1000  # of the integer programme, which then takes seconds


def pack(graph: Graph, machine: Machine) -> Int[np.ndarray, "ops"]:
    """Returns the first of three packings that fits or, if none does, the one that comes closest.

    The first prefers fast devices. The second starts with the ops that have the fewest devices to
    choose from, and prefers empty ones. The third is an integer programme.
    """
    durations = constraints.durations(graph, machine)
    allowed, tried = np.isfinite(durations), []
    for attempt in (
        lambda: _greedy(graph, machine, np.argsort(-graph.memory, kind="stable"), is_fast=True),
        lambda: _greedy(graph, machine, np.lexsort((-graph.memory, allowed.sum(1))), is_fast=False),
        lambda: _exact(graph.memory, allowed, machine.memory),
    ):
        if (device := attempt()) is not None:
            used = np.bincount(device, graph.memory, len(machine.memory))
            if not constraints.overfull(graph, machine, used).any():
                return device
            tried.append((np.max(used - machine.memory), device))
    return min(tried, key=lambda pair: pair[0])[1]


def _greedy(
    graph: Graph, machine: Machine, order: Int[np.ndarray, "ops"], is_fast: bool
) -> Int[np.ndarray, "ops"]:
    """Gives each op in turn the fastest or else the emptiest device that has room for it."""
    durations = constraints.durations(graph, machine)
    device, room = constraints.homes(graph, machine), machine.memory.copy()
    np.subtract.at(room, device[device >= 0], graph.memory[device >= 0])
    for op in order[device[order] < 0]:
        shortfall = np.where(np.isfinite(durations[op]), (graph.memory[op] - room).clip(0), np.inf)
        device[op] = np.lexsort((durations[op] if is_fast else -room, shortfall))[0]
        room[device[op]] -= graph.memory[op]
    return device


def _exact(
    amounts: Float[np.ndarray, "ops"],
    allowed: Bool[np.ndarray, "ops devices"],
    limits: Float[np.ndarray, "devices"],
) -> Int[np.ndarray, "ops"] | None:
    """Solves for how many of each class of like ops go to each device."""
    from scipy import optimize, sparse

    classes, class_of, sizes = np.unique(
        np.column_stack([amounts, allowed]), axis=0, return_inverse=True, return_counts=True
    )
    kind, device = np.nonzero(classes[:, 1:])
    if len(kind) > _MOST_VARIABLES:
        return None
    variables, scale = np.arange(len(kind)), np.abs(amounts).max()
    members = sparse.coo_array((np.ones(len(kind)), (kind, variables)))
    taken = sparse.coo_array(
        (classes[kind, 0] / scale, (device, variables)), (len(limits), len(kind))
    )
    rules = [
        optimize.LinearConstraint(members, sizes, sizes),
        optimize.LinearConstraint(taken, ub=limits / scale),
    ]
    counts = optimize.milp(
        np.zeros(len(kind)), integrality=1, constraints=rules, options={"node_limit": _MOST_NODES}
    ).x
    if counts is None:
        return None
    found = np.empty(len(amounts), int)
    found[np.argsort(class_of.ravel(), kind="stable")] = np.repeat(
        device, counts.round().astype(int)
    )
    return found
