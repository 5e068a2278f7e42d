"""Where each op can run and for how long, and whether a schedule fits in memory. All in float64."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsched.problem import topology
from jaxsched.problem.graph import (
    Graph,
    own_memory,
    provenance,
    runtimes_by_device,
    shared_weights,
    states_output_sizes,
    topological_order,
    unread_memory,
    unread_outputs,
)
from jaxsched.problem.hardware import Hardware, Machine, expand, names_index
from jaxsched.utils.errors import InputError, brief

DEAD_END = 1e20  # the least makespan of a schedule that does not fit; no real one comes near
_QUICKLY_SEARCHED_OPS = 256
_ROUNDING = 1e-9  # by which a sum of fractions may seem to pass a limit that it only meets


class OpMemory(NamedTuple):
    """What each op adds to its device, by when it does."""

    from_start: Float[np.ndarray, "ops"]
    in_turn: Float[np.ndarray, "ops"]


def machine_for(graphs: list[Graph], hardware: Hardware, num_devices: int | None) -> Machine:
    """Returns the machine, once it is clear that nothing plainly keeps `graphs` from it.

    By default it has as many devices as `hardware` describes, or else as the ops name.
    """
    machine = expand(hardware, num_devices, max(map(_default_devices, graphs)))
    machine = machine._replace(lifetimes=any(searches_lifetimes(g, hardware) for g in graphs))
    for graph in graphs:
        runtime_table(graph, machine)
        if (doubt := provenance(graph).doubts.transfers) and np.isfinite(machine.bandwidth).any():
            raise InputError(f"a bandwidth needs the edges' sizes, but reading {doubt}")
        if machine.lifetimes and (doubt := _doubt_of_tensors(graph)):
            raise InputError(doubt)
        if is_limited(machine):
            _check_memory(graph, machine)
            # With live tensors, only a search can tell how much would do. It is quick if few ops.
            if not machine.lifetimes or graph.num_ops > _QUICKLY_SEARCHED_OPS:
                _check_room(graph, machine)
    return machine


def searches_lifetimes(graph: Graph, hardware: Hardware) -> bool:
    """Whether live tensors matter to a search: if it is asked to count them, or a limit does."""
    if hardware.lifetimes is None:
        return hardware.memory is not None and states_output_sizes(graph)
    return hardware.lifetimes


def counts_lifetimes(graph: Graph, hardware: Hardware) -> bool:
    """Whether live tensors are part of a schedule's peak memory."""
    if hardware.lifetimes is None:
        return states_output_sizes(graph) and not _doubt_of_tensors(graph)
    return hardware.lifetimes


def runtime_table(graph: Graph, machine: Machine) -> Float[np.ndarray, "ops devices"]:
    """Returns each op's runtime on each device at speed 1, or infinity where it cannot run."""
    if runtimes_by_device(graph) is None:
        return np.broadcast_to(graph.runtimes[:, None], (graph.num_ops, len(machine.speeds)))
    return _runtime_table(graph, machine.kinds, len(machine.speeds))


@functools.lru_cache(maxsize=4)  # so that one search works it out once
def _runtime_table(
    graph: Graph, device_kinds: tuple[str, ...], devices: int
) -> Float[np.ndarray, "ops devices"]:
    given = runtimes_by_device(graph)
    assert given is not None
    table = np.tile(np.where(given.is_mapped, np.inf, graph.runtimes)[:, None], (1, devices))
    kinds, unknown = np.array([kind.casefold() for kind in device_kinds], object), []
    for column in np.argsort([names_index(key) for key in given.keys], kind="stable"):
        key = given.keys[column]  # indices come last, and so win
        named = np.arange(devices) == int(key) if names_index(key) else kinds == key.casefold()
        times = given.times[:, column]
        table[np.ix_(np.isfinite(times), np.flatnonzero(named))] = times[np.isfinite(times), None]
        if not named.any() and not names_index(key):
            unknown.append(column)
    # A kind that this machine lacks is harmless only if the op's other entries cover every device.
    suspect = np.isfinite(given.times[:, unknown]) & np.isinf(table).any(axis=1)[:, None]
    for op, column in np.argwhere(suspect)[:1]:
        known = ", ".join(dict.fromkeys(device_kinds)) or "none"
        raise InputError(
            f"op {brief(graph.ids[op])} names the unknown kind {brief(given.keys[unknown[column]])}"
            f"; the devices' kinds are: {known} (--kinds, or kinds= in Python, sets them)"
        )
    for op in np.flatnonzero(np.isinf(table).all(axis=1))[:1]:
        raise InputError(
            f"op {brief(graph.ids[op])} can run on none of the {devices} devices, which count "
            f"from 0: its runtimes are {brief(given.of(op))}"
        )
    table.flags.writeable = False
    return table


def durations(graph: Graph, machine: Machine) -> Float[np.ndarray, "ops devices"]:
    """Returns how long each op takes on each device, or infinity where it cannot run."""
    return runtime_table(graph, machine) / machine.speeds


def homes(graph: Graph, machine: Machine) -> Int[np.ndarray, "ops"]:
    """Returns the device of each op that can run on only one, and -1 for the others."""
    allowed = np.isfinite(runtime_table(graph, machine))
    return np.where(allowed.sum(axis=1) == 1, allowed.argmax(axis=1), -1)


def is_limited(machine: Machine) -> bool:
    """Whether any device has a memory limit."""
    return bool(np.isfinite(machine.memory).any())


def is_beyond_masks(graph: Graph, machine: Machine) -> bool:
    """Whether a limit counts what no sampler sees: live tensors, or copies of shared weights."""
    return is_limited(machine) and (machine.lifetimes or len(shared_weights(graph).size) > 0)


def memory_by_op(graph: Graph) -> OpMemory:
    """Returns the ops' own memory. Where nothing is freed it is weights, which are loaded first."""
    own, nothing = own_memory(graph), np.zeros(graph.num_ops)
    return OpMemory(nothing, own) if (own < 0).any() else OpMemory(own, nothing)


def resident(
    graph: Graph, device: Int[np.ndarray, "ops"], devices: int
) -> Float[np.ndarray, "devices"]:
    """Returns the weights that each device holds from the start."""
    own = np.bincount(device, memory_by_op(graph).from_start, devices)
    return own + shared_weights(graph).held(device, devices)


def tolerance(graph: Graph, lifetimes: bool = False) -> float:
    """Returns the share of a limit by which rounding may pass it. Whole numbers add up exactly."""
    amounts = (graph.memory, graph.output_sizes, graph.sizes) if lifetimes else (graph.memory,)
    return _ROUNDING if any((some % 1).any() for some in amounts) else 0.0


def stated_peaks(
    graph: Graph,
    devices: int,
    order: Int[np.ndarray, "batch ops"],
    device: Int[np.ndarray, "batch ops"],
) -> Float[np.ndarray, "batch devices"]:
    """Returns the most that each device holds without live tensors, given each op's `device`."""
    amounts, where = memory_by_op(graph).in_turn[order], np.take_along_axis(device, order, axis=1)
    sums = (np.cumsum(amounts * (where == number), axis=1) for number in range(devices))
    highest = np.stack([running.max(axis=1, initial=0) for running in sums], axis=1)
    return highest + np.reshape([resident(graph, one, devices) for one in device], highest.shape)


def overfull(
    graph: Graph, machine: Machine, peaks: Float[np.ndarray, "... devices"]
) -> Bool[np.ndarray, "... devices"]:
    """Returns which of `peaks` pass their device's limit."""
    return peaks > machine.memory * (1 + tolerance(graph, machine.lifetimes))


def check_devices(graph: Graph, machine: Machine, device: Int[np.ndarray, "ops"]) -> None:
    """Refuses a placement that puts an op where it cannot run."""
    runtimes = runtime_table(graph, machine)[np.arange(graph.num_ops), device]
    for op in np.flatnonzero(np.isinf(runtimes))[:1]:
        raise InputError(f"op {brief(graph.ids[op])} cannot run on device {device[op]}")


def excess(machine: Machine, device: int, peak: float) -> str:
    """Says how much memory a device would need, against its limit."""
    return f"{peak:.12g} of memory on device {device}, whose limit is {machine.memory[device]:.12g}"


def _default_devices(graph: Graph) -> int:
    given = runtimes_by_device(graph)
    indices = [int(key) for key in given.keys if names_index(key)] if given else []
    is_spelled_out = given and given.is_mapped.all() and len(indices) == len(given.keys)
    return max([0 if is_spelled_out else 3, *indices]) + 1  # four is the paper's number


def _doubt_of_tensors(graph: Graph) -> str | None:
    for op, text in unread_outputs(graph).items():
        return f"the output_size of op {brief(graph.ids[op])} is no amount of memory: {brief(text)}"
    doubts = provenance(graph).doubts
    cause = doubts.tensors or (doubts.transfers and f"reading {doubts.transfers}")
    return cause and f"live tensors cannot be counted as memory, since {cause}"


def _check_memory(graph: Graph, machine: Machine) -> None:
    for op, text in unread_memory(graph).items():
        raise InputError(
            f"the memory of op {brief(graph.ids[op])} is no number: {brief(text)}; an op takes the "
            "same on every device, and --memory_attr names the attribute to use"
        )
    home, memory = homes(graph, machine), graph.memory
    for op in np.flatnonzero((memory < 0) & (home < 0))[:1]:
        raise InputError(
            f"op {brief(graph.ids[op])} frees memory, which only an op that can run on a single "
            "device may do"
        )


def _check_room(graph: Graph, machine: Machine) -> None:
    home, memory = homes(graph, machine), graph.memory
    pinned = memory[:, None] * (home[:, None] == np.arange(len(machine.speeds)))
    allowed = np.isfinite(runtime_table(graph, machine))
    least = _least_use(graph, pinned, allowed) + _operands(graph)[:, None] * machine.lifetimes
    needs = np.where(allowed, least, np.inf)
    is_stuck = (np.isinf(needs) | overfull(graph, machine, needs)).all(axis=1)
    for op in np.flatnonzero(is_stuck)[:1]:
        usable = np.flatnonzero(np.isfinite(needs[op]))
        device = usable[np.argmin(needs[op, usable] - machine.memory[usable])]
        raise InputError(
            f"op {brief(graph.ids[op])} fits on no device: it needs at least "
            f"{excess(machine, device, needs[op, device])}"
        )
    totals = pinned.sum(axis=0)
    for device in np.flatnonzero(overfull(graph, machine, totals))[:1]:
        raise InputError(f"the pinned ops alone need {excess(machine, device, totals[device])}")
    if memory.sum() > machine.memory.sum() * (1 + _ROUNDING):
        raise InputError(
            f"the ops need {memory.sum():.12g} of memory, and devices 0 to "
            f"{len(machine.speeds) - 1} have {machine.memory.sum():.12g} together"
        )


def _operands(graph: Graph) -> Float[np.ndarray, "ops"]:
    """Returns the tensors that are alive during each op, wherever it runs."""
    sources, targets = graph.edges.T
    inputs = np.minimum(graph.sizes, graph.output_sizes[sources])
    return graph.output_sizes + np.bincount(targets, inputs, graph.num_ops)


def _least_use(
    graph: Graph, pinned: Float[np.ndarray, "ops devices"], allowed: Bool[np.ndarray, "ops devices"]
) -> Float[np.ndarray, "ops devices"]:
    """Just after an op, its device holds what the op's pinned ancestors took, less all it can free.

    `pinned` is the memory of the ops that are pinned to each device. On a large graph only the op
    itself counts, so it is the search that finds out that nothing fits.
    """
    own = np.tile(graph.memory[:, None], (1, pinned.shape[1]))
    if not (pinned < 0).any() or graph.num_ops > topology.MOST_RELATED_OPS:
        return own
    order = topological_order(graph)
    related = topology.relations(np.argsort(order)[graph.edges], graph.num_ops, graph.num_ops)
    for device in np.flatnonzero(pinned.any(axis=0)):
        sources = np.flatnonzero(pinned[order, device])
        amounts = pinned[order[sources], device]
        for place in np.flatnonzero(allowed[order, device]):
            row = related[place, sources]
            freed = np.minimum(amounts, 0) @ (row == topology.Relation.INCOMPARABLE)
            own[order[place], device] += amounts @ topology.is_ancestor(row) + freed
    return own
