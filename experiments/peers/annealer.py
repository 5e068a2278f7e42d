"""Plain simulated annealing, compiled with numba: the peer that is simplest to write.

A move puts one op at another step and on any device. It is priced from the first step that it
changes, and given up as soon as some op finishes too late. Each core runs a chain.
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

_OPS_PER_SLICE = 2_000_000  # moves x ops between looks at the clock


class Cooling(NamedTuple):
    """The first and last temperatures, in mean runtimes."""

    hot: float
    cold: float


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
    _moves(costs, order.copy(), device.copy(), 1.0, 0, 0)  # compiles
    began, cores = time.perf_counter(), os.cpu_count() or 1

    def chain(number: int) -> float:
        own, best, rng = (
            (order.copy(), device.copy()),
            np.inf,
            np.random.default_rng([seed, number]),
        )
        while (share := (time.perf_counter() - began) / seconds) < 1:
            heat = graph.runtimes.mean() * cooling.hot * (cooling.cold / cooling.hot) ** share
            best = min(
                best,
                _moves(costs, *own, heat, _OPS_PER_SLICE // len(order), int(rng.integers(2**31))),
            )
        return best

    with concurrent.futures.ThreadPoolExecutor(cores) as pool:
        return float(min(start.makespan, *pool.map(chain, range(cores))))


@numba.njit(nogil=True)
def _moves(
    costs: _Costs,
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
    trial[:] = finish
    for _ in range(count):
        source = np.random.randint(ops)
        op, target = order[source], _free_step(costs, order, source)
        home, device[op] = device[op], np.random.randint(devices)
        while costs.duration[op, device[op]] == np.inf:
            device[op] = np.random.randint(devices)
        _slide(order, source, target)
        first, bearable = min(source, target), current - heat * np.log(1 - np.random.random())
        makespan = _price(costs, order, device, trial, clock, first, bearable)
        if makespan <= bearable:
            current, best = makespan, min(best, makespan)
            finish[:] = trial
        else:
            _slide(order, target, source)
            device[op], trial[:] = home, finish
    return best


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
