"""Tabu search on critical blocks, compiled with numba: the specialist for job shops.

A block is a run of a critical path on one machine. A move takes an op to either end of its block,
or an end into it (Zhang, Li, Guan and Rao, 2007), or else puts it on another machine (Mastrolilli
and Gambardella, 2000). Each is priced from heads and tails alone. Each core runs a search.
"""

import concurrent.futures
import os
import time
from typing import NamedTuple

import numba
import numpy as np
from jaxtyping import Float, Int

from jaxsched import Graph, Schedule
from jaxsched.problem import constraints
from jaxsched.problem.graph import index_of
from jaxsched.problem.hardware import Machine

_STEPS_PER_SLICE = 500  # between looks at the clock
_PATIENCE = 40  # slices without a gain, after which it goes back to its best


class _Shop(NamedTuple):
    """Arrays over ops have one more entry, at -1, for "no op"."""

    duration: Float[np.ndarray, "ops machines"]
    job_before: Int[np.ndarray, "ops+1"]
    job_after: Int[np.ndarray, "ops+1"]


class _Queues(NamedTuple):
    ops: Int[np.ndarray, "machines ops+1"]  # in order, and then -1
    machine: Int[np.ndarray, "ops"]
    place: Int[np.ndarray, "ops"]


class _Paths(NamedTuple):
    time: Float[np.ndarray, "ops+1"]
    finish: Float[np.ndarray, "ops+1"]
    tail: Float[np.ndarray, "ops+1"]  # from an op's start to the end


class _Taboos(NamedTuple):
    """The step until which each change is forbidden."""

    before: Int[np.ndarray, "ops ops"]  # putting one op before another
    machine: Int[np.ndarray, "ops machines"]


def search(
    graph: Graph, machine: Machine, start: Schedule, seconds: float, tenure: int, seed: int
) -> Schedule:
    """Returns the best schedule of a graph of chains. A taboo lasts one to two `tenure`s."""
    before, after = np.full((2, graph.num_ops + 1), -1)
    before[graph.edges[:, 1]], after[graph.edges[:, 0]] = graph.edges.T
    shop = _Shop(constraints.durations(graph, machine), before, after)
    scratch = _queues(graph, start), _queues(graph, start)
    _steps(shop, *scratch, np.inf, _no_taboos(shop), 0, 1, 0)  # compiles
    began = time.perf_counter()

    def chain(number: int) -> Schedule:
        current, best, taboos = _queues(graph, start), _queues(graph, start), _no_taboos(shop)
        rng, least, step, stalled = np.random.default_rng([seed, number]), np.inf, 0, 0
        while time.perf_counter() - began < seconds:
            stream = int(rng.integers(2**31))
            found = _steps(shop, current, best, least, taboos, step, tenure, stream)
            stalled = 0 if found < least else stalled + 1
            least, step = found, step + _STEPS_PER_SLICE
            if stalled == _PATIENCE:
                current, stalled = _Queues(*(part.copy() for part in best)), 0
        devices = [[graph.ids[op] for op in queue[queue >= 0]] for queue in best.ops]
        return Schedule(devices, least, graph.total_runtime / least)

    cores = os.cpu_count() or 1
    with concurrent.futures.ThreadPoolExecutor(cores) as pool:
        return min(start, *pool.map(chain, range(cores)), key=lambda one: one.makespan)


def _queues(graph: Graph, schedule: Schedule) -> _Queues:
    ops = np.full((len(schedule.devices), graph.num_ops + 1), -1)
    machine, place = np.zeros((2, graph.num_ops), int)
    for number, names in enumerate(schedule.devices):
        ops[number, : len(names)] = here = [index_of(graph, name) for name in names]
        machine[here], place[here] = number, range(len(here))
    return _Queues(ops, machine, place)


def _no_taboos(shop: _Shop) -> _Taboos:
    ops, machines = shop.duration.shape
    return _Taboos(np.zeros((ops, ops), int), np.zeros((ops, machines), int))


@numba.njit(nogil=True)
def _steps(
    shop: _Shop,
    queues: _Queues,
    best: _Queues,
    least: float,
    taboos: _Taboos,
    first: int,
    tenure: int,
    seed: int,
) -> float:
    """Changes `queues`, `best` and `taboos` in place. Returns the makespan of `best`."""
    np.random.seed(seed)
    size = len(shop.job_after)
    paths = _Paths(np.zeros(size), np.zeros(size), np.zeros(size))
    for step in range(first, first + _STEPS_PER_SLICE):
        makespan = _find_paths(shop, queues, paths)
        if makespan < least:
            least = makespan
            best.ops[:], best.machine[:], best.place[:] = queues
        op, machine, place = _best_move(shop, queues, paths, taboos, step, least)
        if op < 0:
            break
        until = step + tenure + np.random.randint(tenure + 1)
        _move(queues, taboos, op, machine, place, until)
    return least


@numba.njit(nogil=True)
def _find_paths(shop: _Shop, queues: _Queues, paths: _Paths) -> float:
    count = len(queues.place)
    order, waiting, known = np.empty(count, np.int64), np.empty(count, np.int64), 0
    for op in range(count):
        paths.time[op] = shop.duration[op, queues.machine[op]]
        waiting[op] = (shop.job_before[op] >= 0) + (queues.place[op] > 0)
        if waiting[op] == 0:
            order[known], known = op, known + 1
    for turn in range(count):
        op = order[turn]
        queue, place = queues.ops[queues.machine[op]], queues.place[op]
        ready = max(paths.finish[shop.job_before[op]], paths.finish[queue[place - 1]])
        paths.finish[op] = ready + paths.time[op]
        for later in (shop.job_after[op], queue[place + 1]):
            if later >= 0:
                waiting[later] -= 1
                if waiting[later] == 0:
                    order[known], known = later, known + 1
    for op in order[::-1]:
        behind = queues.ops[queues.machine[op], queues.place[op] + 1]
        paths.tail[op] = paths.time[op] + max(paths.tail[shop.job_after[op]], paths.tail[behind])
    return paths.finish.max()


@numba.njit(nogil=True)
def _best_move(
    shop: _Shop, queues: _Queues, paths: _Paths, taboos: _Taboos, step: int, least: float
) -> tuple[int, int, int]:
    """Returns an op, and its new machine and place. A forbidden move must promise a new best."""
    chosen, lowest, heads = (-1, 0, 0), np.inf, np.empty(len(queues.place))
    op = np.random.choice(np.flatnonzero(paths.finish[:-1] == paths.finish.max()))
    while op >= 0:
        home, last = queues.machine[op], queues.place[op]
        queue, first = queues.ops[home], _block_start(shop, queues, paths, op)
        for source in range(first, last + 1):
            op = queue[source]
            for machine in range(len(queues.ops)):
                if shop.duration[op, machine] == np.inf:
                    continue
                low, high = _open_places(shop, queues, paths, op, machine)
                for place in range(low, high + 1):
                    if machine != home:
                        price = _price_transfer(shop, queues, paths, op, machine, place)
                        is_taboo = taboos.machine[op, machine] > step
                    elif _changes_an_end(source, place, first, last):
                        price = _price_shift(shop, queue, paths, source, place, heads)
                        is_taboo = _is_taboo(taboos, queue, source, place, step)
                    else:
                        continue
                    if is_taboo and price >= least:  # if all are forbidden, any will do
                        price = least * (100 + np.random.random())
                    price *= 1 + 1e-9 * np.random.random()
                    if price < lowest:
                        chosen, lowest = (op, machine, place), price
        op = shop.job_before[queue[first]]
    return chosen


@numba.njit(nogil=True)
def _block_start(shop: _Shop, queues: _Queues, paths: _Paths, op: int) -> int:
    """Follows what each op waited for, back along its machine. Ties fall at random."""
    queue, place = queues.ops[queues.machine[op]], queues.place[op]
    while place > 0:
        lead = paths.finish[queue[place - 1]] - paths.finish[shop.job_before[queue[place]]]
        if lead < 0 or (lead == 0 and np.random.random() < 0.5):
            break
        place -= 1
    return place


@numba.njit(nogil=True)
def _open_places(
    shop: _Shop, queues: _Queues, paths: _Paths, op: int, machine: int
) -> tuple[int, int]:
    """Returns the first and last place on `machine` at which `op` surely makes no cycle."""
    before, after, low, place = shop.job_before[op], shop.job_after[op], 0, 0
    for other in queues.ops[machine]:
        if other < 0 or _may_lead_to(paths, after, other):
            break
        if other != op:
            place += 1
            low = place if _may_lead_to(paths, other, before) else low
    return low, place


@numba.njit(nogil=True, inline="always")
def _may_lead_to(paths: _Paths, source: int, target: int) -> bool:
    return min(source, target) >= 0 and (
        source == target
        or (
            paths.finish[source] + paths.time[target] <= paths.finish[target] * (1 + 1e-9)
            and paths.tail[target] + paths.time[source] <= paths.tail[source] * (1 + 1e-9)
        )
    )


@numba.njit(nogil=True, inline="always")
def _changes_an_end(source: int, place: int, first: int, last: int) -> bool:
    is_inside = first <= place <= last and place != source
    return is_inside and (min(source, place) == first or max(source, place) == last)


@numba.njit(nogil=True)
def _price_transfer(
    shop: _Shop, queues: _Queues, paths: _Paths, op: int, machine: int, place: int
) -> float:
    """Returns the longest path through `op`, or through the gap that it leaves."""
    queue, home, left = queues.ops[machine], queues.ops[queues.machine[op]], queues.place[op]
    start = max(paths.finish[shop.job_before[op]], paths.finish[queue[place - 1]])
    rest = max(paths.tail[shop.job_after[op]], paths.tail[queue[place]])
    gap = paths.finish[home[left - 1]] + paths.tail[home[left + 1]]
    return max(start + shop.duration[op, machine] + rest, gap)


@numba.njit(nogil=True)
def _price_shift(
    shop: _Shop,
    queue: Int[np.ndarray, "ops+1"],
    paths: _Paths,
    source: int,
    target: int,
    heads: Float[np.ndarray, "ops"],
) -> float:
    """Returns the longest path through the ops that change places."""
    low, high, slide = min(source, target), max(source, target), 1 if source < target else -1
    clock, rest, longest = paths.finish[queue[low - 1]], paths.tail[queue[high + 1]], 0.0
    for place in range(low, high + 1):
        op = queue[source if place == target else place + slide]
        heads[place] = max(clock, paths.finish[shop.job_before[op]])
        clock = heads[place] + paths.time[op]
    for place in range(high, low - 1, -1):
        op = queue[source if place == target else place + slide]
        rest = max(rest, paths.tail[shop.job_after[op]]) + paths.time[op]
        longest = max(longest, heads[place] + rest)
    return longest


@numba.njit(nogil=True)
def _is_taboo(
    taboos: _Taboos, queue: Int[np.ndarray, "ops+1"], source: int, target: int, step: int
) -> bool:
    op, found = queue[source], False
    for place in range(source + 1, target + 1):
        found |= taboos.before[queue[place], op] > step
    for place in range(target, source):
        found |= taboos.before[op, queue[place]] > step
    return found


@numba.njit(nogil=True)
def _move(queues: _Queues, taboos: _Taboos, op: int, machine: int, target: int, until: int) -> None:
    """Makes the move, and forbids undoing it."""
    home, source = queues.machine[op], queues.place[op]
    old, new = queues.ops[home], queues.ops[machine]
    if machine == home:
        for place in range(source + 1, target + 1):
            taboos.before[op, old[place]] = until
        for place in range(target, source):
            taboos.before[old[place], op] = until
    else:
        taboos.machine[op, home] = until
    while old[source] >= 0:
        old[source] = old[source + 1]
        if old[source] >= 0:
            queues.place[old[source]] = source
        source += 1
    queues.machine[op] = machine
    while op >= 0:
        queues.place[op] = target
        new[target], op = op, new[target]
        target += 1
