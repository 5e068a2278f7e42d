"""Schedules to fall back on when a search has found none that fits in memory."""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from jaxsched.gflownet.padded import padding
from jaxsched.problem import constraints
from jaxsched.runtime import trees
from jaxsched.solvers import pools
from jaxsched.solvers.heuristics import cautious, depth_first
from jaxsched.solvers.interface import Job, Pool, Request

_MOST_ENUMERATED_OPS, _MOST_ENUMERATED = 7, 2**20  # orders x placements
_AT_ONCE = 2048


def fitting(job: Job, pool: Pool, request: Request) -> Pool:
    """Returns those of `pool` that fit or else the first last resorts that do, or raises."""
    tried = []
    for candidates in itertools.chain([pool], _candidates(job, request)):
        if len((found := pools.fitting(job, candidates)).source):
            return found
        tried.append(candidates)
    raise pools.nothing_fits(job, trees.concatenate(tried))


def _candidates(job: Job, request: Request) -> Iterator[Pool]:
    """Yields ever more desperate schedules. On a tiny graph, those end with all that there are."""
    yield depth_first.sample(job, job.nominal, request)
    yield one_device(job)
    yield cautious.sample(job, job.nominal, request)
    if job.graph.num_ops <= _MOST_ENUMERATED_OPS:
        yield from _all_schedules(job)


def one_device(job: Job) -> Pool:
    """Returns the graph's own order and a depth-first one, on each device that can run all ops."""
    ops, arcs = job.graph.num_ops, padding.arcs(job.graph)
    devices = np.flatnonzero(np.isfinite(constraints.runtime_table(job.graph, job.machine)).all(0))
    if not len(devices):
        return trees.rows(
            _pool(job, "one_device", [np.arange(ops)], [np.zeros(ops, int)]), slice(0)
        )
    orders = np.repeat([np.arange(ops), depth_first.post_order(arcs, ops)], len(devices), axis=0)
    return _pool(job, "one_device", orders, np.tile(devices[:, None], (2, ops)))


def _all_schedules(job: Job) -> Iterator[Pool]:
    """Yields them in pieces, the fastest first, unless they are too many."""
    runtimes = constraints.runtime_table(job.graph, job.machine)[padding.numbering(job.graph)]
    choices = [np.flatnonzero(np.isfinite(row)) for row in runtimes]
    orders = np.array(list(itertools.permutations(range(job.graph.num_ops))))
    orders = orders[(np.diff(np.argsort(orders)[:, padding.arcs(job.graph)]) > 0).all(axis=(1, 2))]
    if len(orders) * np.prod(list(map(len, choices)), dtype=float) > _MOST_ENUMERATED:
        return
    placements = np.array(list(itertools.product(*choices)))
    by_step = placements[:, orders].reshape(-1, job.graph.num_ops)
    orders = np.tile(orders, (len(placements), 1))
    lists = np.take_along_axis(by_step * len(runtimes) + orders, by_step.argsort(kind="stable"), 1)
    _, distinct = np.unique(lists, axis=0, return_index=True)
    pool = _pool(job, "enumerated", orders[distinct], by_step[distinct])
    ranking = np.argsort(pool.makespan, kind="stable")
    for first in range(0, len(ranking), _AT_ONCE):
        yield trees.rows(pool, ranking[first : first + _AT_ONCE])


def _pool(
    job: Job,
    source: str,
    orders: Int[np.ndarray, "count ops"] | list[np.ndarray],
    devices: Int[np.ndarray, "count ops"] | list[np.ndarray],
) -> Pool:
    """Times schedules that are given step by step, with ops numbered as in the padded problem."""
    steps = list(zip(orders, devices, strict=True))
    return pools.timed(job, source, padding.pad_plans(steps, job.problem.shape[0]))
