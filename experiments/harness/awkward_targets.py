"""Targets whose costs `Hardware` cannot express or a search is not told, and their best schedules.

A plain event simulation, independent of jaxsched's own, compiled by Numba so that annealing with
full knowledge of the target can give a reference.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np
from jaxtyping import Float, Int

from jaxsched import Graph, Schedule
from jaxsched.problem.schedule import linearise

NUM_DEVICES = 4
NAMES = ("shared_link", "groups", "sender")
SHARED_TRANSFER = 0.6  # mean runtimes for which an edge of mean size holds the shared link


class Model(NamedTuple):
    """A graph on a target. An op's edges are `offsets[op]:offsets[op + 1]`."""

    runtime: Float[np.ndarray, "ops"]
    offsets: Int[np.ndarray, "ops+1"]
    targets: Int[np.ndarray, "edges"]
    cost: Float[np.ndarray, "edges devices devices"]
    shared_link: bool  # transfers queue for one link, in the order in which their ops finish
    sender_pays: bool  # a device runs nothing else while it sends


class AwkwardTarget:
    """One of `NAMES`, on four devices. Its costs are in mean runtimes and mean sizes."""

    def __init__(self, graph: Graph, name: str) -> None:
        size = (graph.sizes / graph.sizes.mean())[:, None, None]
        parity = np.arange(NUM_DEVICES) % 2
        cost = {
            "shared_link": SHARED_TRANSFER * size,
            "groups": np.where(parity[:, None] == parity, 0.1 + 0.2 * size, 1.0 + 4.0 * size),
            "sender": 0.1 + 0.6 * size,
        }[name]
        self._graph = graph
        self._model = Model(
            runtime=graph.runtimes.copy(),
            offsets=np.searchsorted(graph.edges[:, 0], np.arange(graph.num_ops + 1)),
            targets=graph.edges[:, 1].copy(),
            cost=cost * np.ones((NUM_DEVICES, NUM_DEVICES)) * graph.runtimes.mean(),
            shared_link=name == "shared_link",
            sender_pays=name == "sender",
        )

    def __call__(self, schedule: Schedule) -> float:
        return _simulate(self._model, *linearise(self._graph, schedule.devices))

    def anneal(self, starts: Sequence[Schedule], steps: int) -> float:
        """Returns the lowest makespan that annealing finds from any of `starts`."""
        plans = [linearise(self._graph, start.devices) for start in starts]
        return min(_anneal(self._model, *plan, steps, seed) for seed, plan in enumerate(plans))


@numba.njit
def _simulate(model: Model, order: np.ndarray, device: np.ndarray) -> float:
    ops = len(order)
    following, head = np.full(ops, -1), np.full(NUM_DEVICES, -1)
    for op in order[::-1]:
        following[op], head[device[op]] = head[device[op]], op
    waiting, arrival = np.zeros(ops, np.int64), np.zeros(ops)
    for target in model.targets:
        waiting[target] += 1
    clock, link_free = np.zeros(NUM_DEVICES), 0.0
    for _ in range(ops):
        op, finish = -1, np.inf
        for here in range(NUM_DEVICES):
            other = head[here]
            if other >= 0 and waiting[other] == 0:
                end = max(clock[here], arrival[other]) + model.runtime[other]
                if end < finish:
                    op, finish = other, end
        here = device[op]
        head[here], clock[here] = following[op], finish
        for edge in range(model.offsets[op], model.offsets[op + 1]):
            target, delivered = model.targets[edge], finish
            if device[target] != here:
                cost = model.cost[edge, here, device[target]]
                if model.shared_link:
                    delivered = link_free = max(link_free, finish) + cost
                elif model.sender_pays:
                    delivered = clock[here] = clock[here] + cost
                else:
                    delivered += cost
            arrival[target] = np.maximum(arrival[target], delivered)
            waiting[target] -= 1
    return clock.max()


@numba.njit
def _anneal(model: Model, order: np.ndarray, device: np.ndarray, steps: int, seed: int) -> float:
    np.random.seed(seed)
    ops = len(order)
    linked = np.zeros((ops, ops), np.bool_)
    for op in range(ops):
        for target in model.targets[model.offsets[op] : model.offsets[op + 1]]:
            linked[op, target] = linked[target, op] = True
    best = current = _simulate(model, order, device)
    for step in range(steps):
        new_order, new_device = order.copy(), device.copy()
        place, kind = np.random.randint(ops), np.random.random()
        op, other = order[place], order[min(ops - 1, place + np.random.randint(1, 8))]
        if kind < 0.4:
            new_device[op] = np.random.randint(NUM_DEVICES)
        elif kind < 0.55:
            new_device[op], new_device[other] = device[other], device[op]
        direction = 1 if np.random.random() < 0.5 else -1
        for _ in range(np.random.randint(ops // 2 + 1) if kind > 0.2 else 0):
            beside = place + direction
            if not 0 <= beside < ops or linked[op, new_order[beside]]:
                break
            new_order[place], new_order[beside], place = new_order[beside], op, beside
        trial = _simulate(model, new_order, new_device)
        heat = 0.015 * 0.03 ** (step / steps) * best
        if trial <= current - heat * np.log(1 - np.random.random()):
            order, device, current, best = new_order, new_device, trial, min(best, trial)
    return best
