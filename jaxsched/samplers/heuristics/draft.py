"""One schedule under construction on the host, for heuristics that make only one.

In plain Python a schedule is done long before a kernel would have compiled, and heaps keep its
cost near linear. The rules are those of `env.cost_rule` and `env.memory`, on the same tables.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsched.env import memory, padding
from jaxsched.env.memory import Fit
from jaxsched.env.tensors import Costs, Plan
from jaxsched.problem import topology
from jaxsched.runtime import trees
from jaxsched.samplers.interface import Job, Pool

TIE = 1 + 2e-7  # sums of float32 costs that are this close may stand for equal times


class Prospect(NamedTuple):
    """What a ready op would meet on each of some devices."""

    device: Sequence[int]
    arrival: list[float]  # of its last input
    duration: list[float]  # with any overhead


class Draft:
    """A partial schedule. Ops are numbered as in the padded problem."""

    def __init__(self, job: Job, costs: Costs) -> None:
        self.num_ops, self.num_devices = job.graph.num_ops, len(job.machine.speeds)
        self.order: list[int] = []
        self.device, self.finish = [0] * self.num_ops, [0.0] * self.num_ops
        self._padded_ops, real = len(costs.runtime), slice(self.num_devices)
        self._latency = np.asarray(costs.latency)[real, real].tolist()
        self._time_per_size = np.asarray(costs.time_per_size)[real, real].tolist()
        self._overhead = 0.0 if costs.overhead is None else float(costs.overhead)
        self.runtimes = np.array(costs.runtime[: self.num_ops], float)
        self.durations = _durations(job, costs)
        owners, self._allowed = np.nonzero(np.isfinite(self.durations))
        self._first_allowed = np.searchsorted(owners, np.arange(self.num_ops + 1)).tolist()
        self._arcs, self._sizes = padding.arcs(job.graph), padding.sizes(job.graph)
        self._successors = topology.successor_lists(self._arcs, self.num_ops)
        self._inputs: list[list[tuple[int, float]]] = [[] for _ in self.device]
        for (source, target), size in zip(self._arcs.tolist(), self._sizes.tolist(), strict=True):
            self._inputs[target].append((source, size))
        self._waiting_for = list(map(len, self._inputs))
        self._memory = job.problem.graph.memory
        self.is_limited = self._memory is not None
        self.amount, self._room = [0.0] * self.num_ops, [math.inf] * self.num_devices
        if self._memory is not None:
            self.amount = np.sum(self._memory.amount, axis=1, dtype=float).tolist()
            self._room = np.sum(self._memory.room, axis=1, dtype=float).tolist()

    def sources(self) -> list[int]:
        """Returns the ops that are ready at the start."""
        return [op for op, inputs in enumerate(self._inputs) if not inputs]

    def bottom_levels(self, runtimes: Float[np.ndarray, "ops"]) -> Float[np.ndarray, "ops"]:
        """Returns the longest path from each op, at the mean cost of a transfer."""
        pairs = max(self.num_devices * (self.num_devices - 1), 1)
        latency = np.sum(self._latency) / pairs + self._overhead * (self.num_devices > 1)
        delays = latency + self._sizes * (np.sum(self._time_per_size) / pairs)
        return topology.bottom_levels(self._arcs, runtimes, np.arange(self.num_ops), delays)

    def devices_for(self, op: int) -> Sequence[int]:
        """Returns the devices that can run `op`."""
        return self._allowed[self._first_allowed[op] : self._first_allowed[op + 1]].tolist()

    def prospect(self, op: int, devices: Sequence[int]) -> Prospect:
        """Returns what a ready `op` would meet on `devices`."""
        arrival, durations = [0.0] * len(devices), self.durations[op].tolist()
        duration = [durations[device] for device in devices]
        for source, size in self._inputs[op]:
            sender, sent = self.device[source], self.finish[source]
            latency, time_per_size = self._latency[sender], self._time_per_size[sender]
            for index, device in enumerate(devices):
                time = sent + latency[device] + size * time_per_size[device]
                if time > arrival[index]:
                    arrival[index] = time
            if self._overhead:
                for index, device in enumerate(devices):
                    duration[index] += self._overhead * (device != sender)
        return Prospect(devices, arrival, duration)

    def fitting(self, op: int, devices: Sequence[int], worst: Fit) -> Sequence[int]:
        """Returns those of `devices` on which `op` now fits at least that well."""
        if not self.is_limited:
            return devices
        if worst is Fit.OVERFULL:  # the schedule is lost, but should come as close as it can
            return self.fitting(op, devices, Fit.RISKY) or devices
        return [device for device in devices if self.fits(op, device, worst)]

    def fits(self, op: int, device: int, worst: Fit) -> bool:
        """Whether `op` now fits on `device` at least that well."""
        if self._memory is None or worst is Fit.OVERFULL:
            return True
        reserve = self._memory.reserve[device, op] if worst is Fit.SAFE else 0
        return bool(self._room[device] - self.amount[op] >= reserve)

    def place(self, op: int, device: int, finish: float) -> list[int]:
        """Schedules `op`, and returns the ops that were waiting only for it."""
        self.order.append(op)
        self.device[op], self.finish[op] = device, finish
        self._room[device] -= self.amount[op]
        ready = []
        for successor in self._successors[op]:
            self._waiting_for[successor] -= 1
            if not self._waiting_for[successor]:
                ready.append(successor)
        return ready

    def outcome(self, order: Sequence[int] | Int[np.ndarray, "ops"]) -> tuple[Plan, np.float32]:
        """Returns the complete schedule with its steps in `order`, and its marked makespan."""
        steps = np.arange(self._padded_ops, dtype=np.int32)
        steps[: self.num_ops], device = order, np.zeros_like(steps)
        device[: self.num_ops] = np.take(self.device, order)
        overflow = self._overflow(steps, device)
        makespan = memory.DEAD_END * (1 + overflow) if overflow > 0 else max(self.finish)
        return Plan(steps, device), np.float32(makespan)  # type: ignore[arg-type]

    def _overflow(self, order: Int[np.ndarray, "ops"], device: Int[np.ndarray, "ops"]) -> float:
        if self._memory is None:
            return 0.0
        taken, room = np.take(self.amount, order), np.sum(self._memory.room, axis=1, dtype=float)
        peaks = [np.cumsum(taken[device == number]).max(initial=0) for number in range(len(room))]
        return float(np.max((peaks - room) / self._memory.capacity))


def for_each_variant(
    heuristic: Callable[[Draft], tuple[Plan, np.float32]], source: str, job: Job, variants: Costs
) -> Pool:
    """Returns the schedule that `heuristic` makes under each variant."""
    numbers = np.arange(len(variants.runtime))
    found = [heuristic(Draft(job, trees.rows(variants, number))) for number in numbers]
    return Pool.of(source, *trees.stack(found), numbers)  # type: ignore[call-arg]


def following(
    order: Sequence[int], device_of: Sequence[int], draft: Draft
) -> tuple[Plan, np.float32]:
    """Completes an empty `draft` with this order and placement."""
    clock = [0.0] * draft.num_devices
    for op in order:
        (device,), (arrival,), (duration,) = draft.prospect(op, [device_of[op]])
        clock[device] = max(clock[device], arrival) + duration
        draft.place(op, device, clock[device])
    return draft.outcome(order)


def ranks(priority: Float[np.ndarray, "ops"]) -> tuple[list[int], list[int]]:
    """Returns the ops from the most urgent to the least, and the place of each among them."""
    by_urgency = np.argsort(-priority.astype(np.float32), kind="stable")
    return by_urgency.tolist(), np.argsort(by_urgency).tolist()


def _durations(job: Job, costs: Costs) -> Float[np.ndarray, "ops devices"]:
    real, tables = np.s_[: job.graph.num_ops, : len(job.machine.speeds)], job.problem.graph
    durations = np.outer(np.array(costs.runtime, float), costs.slowness)[real]
    if tables.device_runtimes is None:
        return durations
    factor = np.asarray(tables.device_runtimes.factor)[real]
    return np.where(factor > 0, durations * factor, np.inf)
