"""The memory of live tensors under one schedule, in float64. docs/constraints.md has the rule.

Memory is counted at each op. A *slot* is an op's place once the devices' lists are joined.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsched.problem import constraints
from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import Machine

SAME_TIME = 1e-9  # of the makespan: times that are this close count as equal


class Lineup(NamedTuple):
    """A timed schedule, by slot."""

    op: Int[np.ndarray, "slots"]
    device: Int[np.ndarray, "slots"]
    start: Float[np.ndarray, "slots"]
    finish: Float[np.ndarray, "slots"]


class Holdings(NamedTuple):
    """Each op's output on its own device, and each copy of it on another."""

    op: Int[np.ndarray, "tensors"]  # that made it
    size: Float[np.ndarray, "tensors"]
    first: Int[np.ndarray, "tensors"]  # slot at which it is live
    last: Int[np.ndarray, "tensors"]
    is_copy: Bool[np.ndarray, "tensors"]


def line_up(
    order: Int[np.ndarray, "ops"],
    device: Int[np.ndarray, "ops"],
    start: Float[np.ndarray, "ops"],
    finish: Float[np.ndarray, "ops"],
) -> Lineup:
    """Returns the slots, given the order of the steps and each op's device and times."""
    op = order[np.argsort(device[order], kind="stable")]
    return Lineup(op, device[op], start[op], finish[op])


def holdings(graph: Graph, machine: Machine, lineup: Lineup) -> Holdings:
    """Returns from which slot to which each tensor is live."""
    source, reader = np.argsort(lineup.op)[graph.edges].T
    sender, receiver, slots = lineup.device[source], lineup.device[reader], np.arange(graph.num_ops)
    is_sent, blur = sender != receiver, SAME_TIME * lineup.finish.max()

    arrival = lineup.finish[source] + machine.transfer(graph.sizes, sender, receiver)
    sent_by = _first_slot(lineup.device, lineup.start, sender, arrival - blur, "left") - 1
    end_of_list = np.searchsorted(lineup.device, lineup.device, "right") - 1
    last = np.where(np.bincount(source, minlength=len(slots)) > 0, slots, end_of_list)
    np.maximum.at(last, source, np.where(is_sent, sent_by, reader))
    size = graph.output_sizes[lineup.op]
    at_home = Holdings(lineup.op, size, slots, last, np.zeros(len(slots), bool))

    pairs, copy = np.unique((source * len(machine.speeds) + receiver)[is_sent], return_inverse=True)
    maker, holder = np.divmod(pairs, len(machine.speeds))
    first = _first_slot(lineup.device, lineup.finish, holder, lineup.finish[maker] + blur, "right")
    last = np.zeros_like(first)
    np.minimum.at(first, copy, reader[is_sent])
    np.maximum.at(last, copy, reader[is_sent])
    copied = np.minimum(np.bincount(copy, graph.sizes[is_sent], len(pairs)), size[maker])
    copies = Holdings(lineup.op[maker], copied, first, last, np.ones(len(pairs), bool))
    return Holdings(*map(np.append, at_home, copies))


def levels(graph: Graph, lineup: Lineup, held: Holdings) -> Float[np.ndarray, "slots"]:
    """Returns what its device holds at each slot: the live tensors, and the ops' `memory`."""
    in_turn, devices = constraints.memory_by_op(graph).in_turn, lineup.device[-1] + 1
    weights = constraints.resident(graph, lineup.device[np.argsort(lineup.op)], devices)
    gained = in_turn[lineup.op] + np.bincount(held.first, held.size, graph.num_ops)
    freed = np.bincount(held.last, held.size, graph.num_ops)
    by_device = np.split(gained - freed, np.flatnonzero(np.diff(lineup.device)) + 1)
    running = np.concatenate([np.cumsum(changes) for changes in by_device])
    return weights[lineup.device] + running + freed


def peaks(graph: Graph, machine: Machine, lineup: Lineup) -> Float[np.ndarray, "devices"]:
    """Returns the most that each device holds."""
    highest = np.zeros(len(machine.speeds))
    np.maximum.at(highest, lineup.device, levels(graph, lineup, holdings(graph, machine, lineup)))
    return highest


def typical_size(graph: Graph) -> float:
    """Returns the mean of the outputs that take any room, or 1."""
    sizes = graph.output_sizes
    return float(sizes[sizes > 0].mean()) if sizes.any() else 1.0


def _first_slot(
    owners: Int[np.ndarray, "slots"],
    times: Float[np.ndarray, "slots"],
    device: Int[np.ndarray, "count"],
    time: Float[np.ndarray, "count"],
    side: str,
) -> Int[np.ndarray, "count"]:
    """Searches for each `time` among the `times` of its own `device`."""
    # NumPy orders complex numbers by their real parts, and then by their imaginary ones.
    return np.searchsorted(owners + 1j * times, device + 1j * time, side)  # type: ignore[call-overload]
