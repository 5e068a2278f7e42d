"""Plain simulated annealing, compiled with numba: the peer that is simplest to write.

A move puts one op at another step and on any device, or takes a chain of ops to another device, or
lets two devices trade their ops over a span of steps. As in `auto`, it starts from the more
critical of two random ops. It is priced from the first step that it changes, and given up as soon
as some op finishes too late. Each core runs its own search.
"""

import concurrent.futures
import os
import time
from typing import NamedTuple

import numba
import numpy as np
from jaxtyping import Float, Int

from jaxsched import Graph, Schedule
from jaxsched.problem import constraints, schedule
from jaxsched.problem.hardware import Machine
from jaxsched.solvers.local_search.annealing import Cooling

_OPS_PER_SLICE = 2_000_000  # moves x ops between looks at the clock
_CHAIN_SHARE, _TRADE_SHARE = 0.3, 0.15  # of the moves that change a device, as in `auto`
_LONGEST_SPAN = 64
_MOVES_PER_TAILS = 16  # stale tails only blur the choice of an op


class _Costs(NamedTuple):
    duration: Float[np.ndarray, "ops devices"]
    offsets: Int[np.ndarray, "ops+1"]  # of each op's inputs
    source: Int[np.ndarray, "edges"]
    delay: Float[np.ndarray, "edges"]


def anneal(
    graph: Graph, machine: Machine, start: Schedule, seconds: float, cooling: Cooling, seed: int
) -> float:
    """Returns the best makespan, on a machine whose links are all alike and which has no limits."""
    by_target = np.argsort(graph.edges[:, 1], kind="stable")
    costs = _Costs(
        constraints.durations(graph, machine),
        np.searchsorted(graph.edges[by_target, 1], np.arange(graph.num_ops + 1)),
        graph.edges[by_target, 0],
        machine.latency[0, -1] + graph.sizes[by_target] / machine.bandwidth[0, -1],
    )
    order, device = schedule.linearise(graph, start.devices)
    order = order[
        np.argsort(schedule.timeline(graph, machine, start.devices).start[order], kind="stable")
    ]
    # Ops gain from staying together only where transfers cost something.
    group_share = (_CHAIN_SHARE + _TRADE_SHARE) * float(costs.delay.any())
    _moves(costs, group_share, order.copy(), device.copy(), 1.0, 0, 0)  # compiles
    began, cores = time.perf_counter(), os.cpu_count() or 1

    def chain(number: int) -> float:
        own, best, rng = (
            (order.copy(), device.copy()),
            np.inf,
            np.random.default_rng([seed, number]),
        )
        while (share := (time.perf_counter() - began) / seconds) < 1:
            heat = graph.runtimes.mean() * cooling.hot * (cooling.cold / cooling.hot) ** share
            count, stream = _OPS_PER_SLICE // len(order), int(rng.integers(2**31))
            best = min(best, _moves(costs, group_share, *own, heat, count, stream))
        return best

    with concurrent.futures.ThreadPoolExecutor(cores) as pool:
        return float(min(start.makespan, *pool.map(chain, range(cores))))


@numba.njit(nogil=True)
def _moves(
    costs: _Costs,
    group_share: float,
    order: Int[np.ndarray, "ops"],
    device: Int[np.ndarray, "ops"],
    heat: float,
    count: int,
    seed: int,
) -> float:
    np.random.seed(seed)
    ops, devices = costs.duration.shape
    finish, trial, clock = np.zeros(ops), np.zeros(ops), np.zeros(devices)
    best = current = _price(costs, order, device, finish, clock, 0, np.inf)
    trial[:], placed = finish, device.copy()
    tail = np.zeros(ops)
    for move in range(count):
        if move % _MOVES_PER_TAILS == 0:
            _measure_tails(costs, order, device, tail, clock)
        source, rival = np.random.randint(ops), np.random.randint(ops)
        if finish[order[rival]] + tail[order[rival]] > finish[order[source]] + tail[order[source]]:
            source = rival
        op, there, kind = order[source], np.random.randint(devices), np.random.random()
        while costs.duration[op, there] == np.inf:
            there = np.random.randint(devices)
        if there != device[op] and kind < group_share:
            is_trade = kind < group_share * _TRADE_SHARE / (_CHAIN_SHARE + _TRADE_SHARE)
            first, target = _regroup(costs, order, device, source, there, is_trade), source
        else:
            target, device[op] = _free_step(costs, order, source), there
            first = min(source, target)
        _slide(order, source, target)
        bearable = current - heat * np.log(1 - np.random.random())
        makespan = _price(costs, order, device, trial, clock, first, bearable)
        if makespan <= bearable:
            current, best = makespan, min(best, makespan)
            _copy(trial, finish)
            _copy(device, placed)
        else:
            _slide(order, target, source)
            _copy(finish, trial)
            _copy(placed, device)
    return best


@numba.njit(nogil=True)
def _measure_tails(
    costs: _Costs,
    order: Int[np.ndarray, "ops"],
    device: Int[np.ndarray, "ops"],
    tail: Float[np.ndarray, "ops"],
    ahead: Float[np.ndarray, "devices"],
) -> None:
    """Fills `tail` with the longest path from each op's finish to the schedule's end."""
    tail[:], ahead[:] = 0, 0
    for op in order[::-1]:
        here = device[op]
        tail[op] = max(tail[op], ahead[here])
        ahead[here] = tail[op] + costs.duration[op, here]
        for edge in range(costs.offsets[op], costs.offsets[op + 1]):
            source = costs.source[edge]
            delay = (device[source] != here) * costs.delay[edge]
            tail[source] = max(tail[source], ahead[here] + delay)


@numba.njit(nogil=True)
def _regroup(
    costs: _Costs,
    order: Int[np.ndarray, "ops"],
    device: Int[np.ndarray, "ops"],
    step: int,
    there: int,
    is_trade: bool,
) -> int:
    """Moves a chain, or trades, over a span that starts or ends at `step`. Returns its first."""
    last, home, towards = order[step], device[order[step]], 2 * np.random.randint(2) - 1
    span = 1 + int(np.random.random() ** 2 * _LONGEST_SPAN)
    end, device[last] = min(max(step + towards * span, 0), len(order) - 1), there
    for other in range(step + towards, end + towards, towards):
        op = order[other]
        goal = there if device[op] == home else home if is_trade and device[op] == there else -1
        can_go = goal >= 0 and costs.duration[op, goal] < np.inf
        if can_go and (is_trade or _feeds(costs, last, op) or _feeds(costs, op, last)):
            device[op], last = goal, op
    return min(step, end)


@numba.njit(nogil=True, inline="always")
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """A plain loop, which spares numba's checks for overlap and broadcasting."""
    for index in range(len(source)):
        target[index] = source[index]


@numba.njit(nogil=True)
def _free_step(costs: _Costs, order: Int[np.ndarray, "ops"], step: int) -> int:
    """Draws a step between the op's last input and its first consumer."""
    op, first, last = order[step], step, step
    while first > 0 and not _feeds(costs, order[first - 1], op):
        first -= 1
    while last < len(order) - 1 and not _feeds(costs, op, order[last + 1]):
        last += 1
    return np.random.randint(first, last + 1)


@numba.njit(nogil=True, inline="always")
def _feeds(costs: _Costs, source: int, target: int) -> bool:
    found = False
    for edge in range(costs.offsets[target], costs.offsets[target + 1]):
        found |= costs.source[edge] == source
    return found


@numba.njit(nogil=True)
def _slide(order: Int[np.ndarray, "ops"], source: int, target: int) -> None:
    op, towards = order[source], 1 if target > source else -1
    for step in range(source, target, towards):
        order[step] = order[step + towards]
    order[target] = op


@numba.njit(nogil=True)
def _price(
    costs: _Costs,
    order: Int[np.ndarray, "ops"],
    device: Int[np.ndarray, "ops"],
    finish: Float[np.ndarray, "ops"],
    clock: Float[np.ndarray, "devices"],
    first: int,
    bearable: float,
) -> float:
    clock[:] = 0
    for step in range(first):
        clock[device[order[step]]] = finish[order[step]]
    for step in range(first, len(order)):
        op = order[step]
        here = device[op]
        start = clock[here]
        for edge in range(costs.offsets[op], costs.offsets[op + 1]):
            source = costs.source[edge]
            start = max(start, finish[source] + (device[source] != here) * costs.delay[edge])
        finish[op] = clock[here] = start + costs.duration[op, here]
        if finish[op] > bearable:
            return np.inf
    return clock.max()
