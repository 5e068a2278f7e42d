"""Turns runtimes by device and memory limits into the tables that the device reads."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxsched.gflownet.padded.tensors import Costs, DeviceRuntimes, Memory
from jaxsched.problem import constraints, topology
from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import Machine

# In mean runtimes. An op's other runtimes are multiples of its least, so that cannot be 0.
LEAST_RUNTIME = 1e-9
_LONGEST_RUNTIME = 1e12  # leaves float32 room to add them up
_PREFERENCE = 3  # an op that takes twice as long on a device is 2**3 times less likely to go there
_QUANTA = 2**20  # in the largest limit. Float32 counts 16 times as far exactly.
_JUST_UNDER = 1 - 1e-6  # so that rounding does not refuse room that is exactly enough
_UNLIMITED = 1e15  # quanta


def device_runtimes(
    runtimes: Float[np.ndarray, "real_ops real_devices"], machine: Machine, costs: Costs
) -> DeviceRuntimes:
    """Returns the tables for `runtimes`, which are numbered and scaled like `costs`."""
    (ops, devices), shape = runtimes.shape, (len(costs.runtime), len(costs.slowness))
    factor, share = np.zeros((2, *shape), np.float32)
    factor[:, :devices] = 1  # a padding op may go to any real device
    ratio = runtimes.clip(LEAST_RUNTIME, _LONGEST_RUNTIME) / np.asarray(costs.runtime)[:ops, None]
    factor[:ops, :devices] = np.where(np.isfinite(runtimes), ratio, 0)
    appeal = np.isfinite(runtimes) * (machine.speeds / machine.speeds.max() / ratio) ** _PREFERENCE
    share[:ops, :devices] = appeal / np.maximum(appeal.sum(axis=1, keepdims=True), 1e-300)
    return DeviceRuntimes(factor, share)  # type: ignore[arg-type]


def memory(
    graph: Graph,
    machine: Machine,
    order: Int[np.ndarray, "real_ops"],
    arcs: Int[np.ndarray, "edges 2"],
    shape: tuple[int, int],
) -> Memory:
    """Returns the tables for the ops in `order`, which `arcs` number alike, padded to `shape`."""
    ops, devices = shape
    amounts, home = graph.memory[order], constraints.homes(graph, machine)[order]
    numbers = np.arange(len(machine.speeds))
    # A limit that all the ops together cannot reach is none.
    limits = np.where(machine.memory < amounts.clip(0).sum(), machine.memory, np.inf)
    # Where nothing is ever freed the order cannot matter, so pinned ops are charged from the start.
    is_certain = (home >= 0) & ~np.isin(home, home[amounts < 0])
    room = limits * (1 + constraints.tolerance(graph) / 2)
    room -= (amounts * is_certain) @ (home[:, None] == numbers)
    amounts = amounts * ~is_certain

    largest = max(limits[np.isfinite(limits)].max(initial=0), np.abs(amounts).max()) or 1.0
    quantum = 2.0 ** math.ceil(math.log2(largest)) / _QUANTA  # a power of two divides exactly
    reserve = np.zeros((devices, ops), np.float32)
    if (amounts < 0).any():
        frugal = frugal_order(amounts, arcs)
        needs = _peaks_ahead(amounts[frugal, None] * (home[frugal, None] == numbers))
        reserve[np.ix_(numbers, frugal)] = needs.T / quantum * _JUST_UNDER * (amounts[frugal] > 0)
    capacity = np.full(devices, _UNLIMITED, np.float32)
    capacity[numbers] = np.clip(limits / quantum, 1, _UNLIMITED)
    arrays: tuple[Any, ...] = (
        _in_parts(amounts / quantum, ops),
        reserve,
        _in_parts(np.minimum(room / quantum, _UNLIMITED), devices),
        capacity,
    )
    return Memory(*arrays)


def frugal_order(
    amounts: Float[np.ndarray, "ops"], arcs: Int[np.ndarray, "edges 2"]
) -> Int[np.ndarray, "ops"]:
    """Returns a topological order that always works towards the free that is cheapest to reach.

    In a pipeline, that is one microbatch at a time. The ops are numbered in topological order.
    """
    frees, urgency = np.flatnonzero(amounts < 0), [len(amounts)] * len(amounts)
    if len(frees):
        costs = _taken_before(amounts.clip(0), arcs)[frees]
        for rank, op in enumerate(frees[np.argsort(costs, kind="stable")]):
            urgency[op] = rank
        for source, target in arcs[np.argsort(-arcs[:, 0])].tolist():
            urgency[source] = min(urgency[source], urgency[target])
    return np.argsort(urgency, kind="stable")


def _taken_before(
    taken: Float[np.ndarray, "ops"], arcs: Int[np.ndarray, "edges 2"]
) -> Float[np.ndarray, "ops"]:
    """Adds up each op's ancestors or, where that is too dear, those on its heaviest path."""
    ops = len(taken)
    if ops > topology.MOST_RELATED_OPS:
        return topology.bottom_levels(arcs[:, ::-1], taken, np.arange(ops)[::-1])
    return topology.is_ancestor(topology.relations(arcs, ops, ops)) @ taken


def _peaks_ahead(pinned: Float[np.ndarray, "steps devices"]) -> Float[np.ndarray, "steps devices"]:
    """Returns how far each device's running sum will yet rise above where it is after each step."""
    running = np.cumsum(pinned, axis=0)
    return np.maximum.accumulate(running[::-1])[::-1] - running


def _in_parts(quanta: Float[np.ndarray, "count"], size: int) -> Float[np.ndarray, "size 2"]:
    whole = np.round(quanta)
    parts = np.column_stack([whole, quanta - whole]).astype(np.float32)
    return np.pad(parts, ((0, size - len(quanta)), (0, 0)))
