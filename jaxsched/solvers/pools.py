"""Ranks and thins out pools, and converts between plans and named schedules."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsched.gflownet.padded import padding
from jaxsched.gflownet.padded.tensors import Plan
from jaxsched.problem import constraints, lifetimes, schedule
from jaxsched.problem.constraints import DEAD_END
from jaxsched.problem.graph import OpId
from jaxsched.problem.schedule import Schedule
from jaxsched.runtime import trees
from jaxsched.runtime.batching import Rows
from jaxsched.solvers.interface import Job, Pool
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError

_FIRST_DEPTH, _DEEPER = 2, 4  # duplicates are rare, unless they are most of a pool
_REPLAYED_CELLS = 2**22  # schedules x (ops + edges) at once: a few hundred MB of float64


def identities(job: Job, plans: Plan) -> list[bytes]:
    """Returns a key per plan that is equal just when the devices' lists are."""
    order, device = (np.asarray(part)[:, : job.graph.num_ops] for part in plans)
    by_device = np.argsort(device.astype(np.int8), axis=1, kind="stable")
    placed = np.take_along_axis(device * limits.MAX_OPS + order, by_device, axis=1)
    return list(map(bytes, placed.astype(np.int32)))


def distinct(job: Job, pool: Pool) -> Pool:
    """Keeps the first of each set of equal schedules."""
    return trees.rows(pool, _firsts(identities(job, pool.plans)))


def fits(job: Job, pool: Pool) -> Bool[np.ndarray, "count"]:
    """Returns which schedules keep to the memory limits, as float64 has it."""
    if not constraints.is_limited(job.machine):
        return np.ones(len(pool.source), bool)
    return np.asarray(~constraints.overfull(job.graph, job.machine, peaks(job, pool)).any(axis=1))


def fitting(job: Job, pool: Pool) -> Pool:
    """Drops the schedules that pass a memory limit."""
    return trees.rows(pool, fits(job, pool)) if constraints.is_limited(job.machine) else pool


def penalised(job: Job, pool: Pool) -> Pool:
    """Ranks the schedules that do not fit last, counting the memory that no sampler's masks see."""
    held, limit = peaks(job, pool), job.machine.memory
    is_over = constraints.overfull(job.graph, job.machine, held)
    scale = np.maximum(limit, lifetimes.typical_size(job.graph))
    overflow = np.max(np.where(is_over, held - limit, 0) / scale, axis=1, initial=0)
    makespan = np.where(is_over.any(axis=1), DEAD_END * (1 + overflow), pool.makespan)
    return pool._replace(makespan=makespan.astype(np.float32))


def nothing_fits(job: Job, pool: Pool) -> InputError:
    """Returns an error that says how near the best of `pool` came."""
    held = peaks(job, pool)
    nearest = held[np.argmin(np.max(held - job.machine.memory, axis=1))]
    device = int(np.argmax(nearest - job.machine.memory))
    return InputError(
        "found no schedule that fits in memory; the least peak that it reached was "
        f"{constraints.excess(job.machine, device, nearest[device])}. "
        "Raise the limit, or search harder with the sampler auto and a time limit"
    )


def leaders(
    identify: Callable[[Rows], Sequence[Hashable]],
    makespan: Float[np.ndarray, "count"],
    variant: Int[np.ndarray, "count"],
    count: int,
) -> Rows:
    """Returns the rows of each variant's `count` best distinct schedules, best first.

    `identify` gives keys that are equal for equal schedules. It is asked of few rows.
    """

    def among(rows: Rows) -> Rows:
        times, depth = makespan[rows], _FIRST_DEPTH * count
        while True:
            near = rows[times <= np.partition(times, depth)[depth]] if depth < len(rows) else rows
            near = near[np.argsort(makespan[near], kind="stable")]
            near = near[_firsts(identify(near))]
            if len(near) >= count or depth >= len(rows):
                return near[:count]
            depth *= _DEEPER

    by_variant = np.argsort(variant, kind="stable")
    groups = np.split(by_variant, np.flatnonzero(np.diff(variant[by_variant])) + 1)
    return np.concatenate([among(rows) for rows in groups])


def best_per_variant(job: Job, pool: Pool, count: int) -> Pool:
    """Returns the `count` best distinct schedules that were made for each variant."""
    return _leading(job, pool, pool.variant, count)


def best(job: Job, pool: Pool, count: int) -> Pool:
    """Returns the `count` distinct schedules with the lowest makespans, best first."""
    return _leading(job, pool, np.zeros_like(pool.variant), count)


def to_schedules(job: Job, pool: Pool) -> list[Schedule]:
    """Names the ops, and computes each makespan again in float64."""
    pieces = _pieces(job, pool)
    return [one for piece in pieces for one in _name(job, piece)]


def device_lists(job: Job, plans: Plan) -> list[list[list[OpId]]]:
    """Returns the ids of each plan's ops, by device."""
    ids, numbers = np.array(job.graph.ids, dtype=object), range(len(job.machine.speeds))
    steps = (
        (ids[order], device[order])
        for order, device in zip(*padding.unpad(job.graph, plans), strict=True)
    )
    return [[names[where == number].tolist() for number in numbers] for names, where in steps]


def _pieces(job: Job, pool: Pool) -> list[Pool]:
    at_once = max(1, _REPLAYED_CELLS // (job.graph.num_ops + len(job.graph.edges)))
    return [trees.rows(pool, slice(i, i + at_once)) for i in range(0, len(pool.source), at_once)]


def _name(job: Job, pool: Pool) -> list[Schedule]:
    times = schedule.replay(job.graph, job.machine, *padding.unpad(job.graph, pool.plans))
    columns = device_lists(job, pool.plans), times.finish.max(axis=1).tolist(), pool.source.tolist()
    return [
        Schedule(devices, makespan, schedule.speedup(job.graph, makespan), source=source)
        for devices, makespan, source in zip(*columns, strict=True)
    ]


def from_device_lists(job: Job, schedules: Sequence[Sequence[Sequence[OpId]]]) -> Plan:
    """Returns the plans of named schedules, after checking them."""
    numbers = np.argsort(padding.numbering(job.graph))
    linearised = (schedule.linearise(job.graph, lists) for lists in schedules)
    steps = [(numbers[order], device[order]) for order, device in linearised]
    return padding.pad_plans(steps, job.problem.shape[0])


def timed(job: Job, source: str, plans: Plan) -> Pool:
    """Returns a pool of a few plans under the caller's own costs. It compiles nothing."""
    return Pool.of(source, plans, exact_makespans(job, plans).astype(np.float32))


def exact_makespans(job: Job, plans: Plan) -> Float[np.ndarray, "count"]:
    """Returns those of a few plans in float64, in the padded problem's unit."""
    times = schedule.replay(job.graph, job.machine, *padding.unpad(job.graph, plans))
    return times.finish.max(axis=1) / job.units.time


def peaks(job: Job, pool: Pool) -> Float[np.ndarray, "count devices"]:
    """Returns the most memory that each schedule holds on each device."""
    steps = (padding.unpad(job.graph, piece.plans) for piece in _pieces(job, pool))
    found = [schedule.peak_memory(job.graph, job.machine, *some) for some in steps]
    return np.concatenate([np.zeros((0, len(job.machine.speeds))), *found])


def _leading(job: Job, pool: Pool, groups: Int[np.ndarray, "count"], count: int) -> Pool:
    def identify(rows: Rows) -> list[bytes]:
        return identities(job, trees.rows(pool.plans, rows))

    return trees.rows(pool, leaders(identify, pool.makespan, groups, count))


def _firsts(keys: Sequence[Hashable]) -> Rows:
    first = dict(zip(reversed(keys), reversed(range(len(keys))), strict=True))
    return np.sort(np.fromiter(first.values(), int))
