"""One schedule under construction on the host, for heuristics that make only one.

In plain Python a schedule is done long before a kernel would have compiled, and heaps keep its
cost near linear. It runs `evaluator.rule` in the interpreter.
"""

import dataclasses
import types
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsched.gflownet.padded import cost_rule, padding
from jaxsched.gflownet.padded.memory import Fit
from jaxsched.gflownet.padded.tensors import Costs, Plan
from jaxsched.problem import topology
from jaxsched.runtime import trees
from jaxsched.solvers.evaluator import building, rule, tables
from jaxsched.solvers.interface import Job, Pool

TIE = 1 + 2e-7  # sums of float32 costs that are this close may stand for equal times


class Candidates(NamedTuple):
    """Some devices for a ready op, and how it would fare on each."""

    device: Sequence[int]
    arrival: list[float]  # of its last input
    duration: list[float]  # with any overhead


@dataclasses.dataclass(slots=True)
class _Finished:
    """As much of `rule.Placed` as an op's readers need."""

    device: int = 0
    finish: float = 0.0


class Draft:
    """A partial schedule. Ops are numbered as in the padded problem."""

    def __init__(self, job: Job, costs: Costs) -> None:
        self.num_ops, self.num_devices = job.graph.num_ops, len(job.machine.speeds)
        self.order: list[int] = []
        self.at, self._padded_ops = [_Finished() for _ in range(self.num_ops)], len(costs.runtime)
        self._costs, self._arrays = costs, building.under(job, costs)
        self._tables = tables.as_lists(self._arrays)
        self.runtimes = np.array(costs.runtime[: self.num_ops], float)
        self.durations = self._arrays.duration
        owners, self._allowed = np.nonzero(np.isfinite(self.durations))
        self._first_allowed = np.searchsorted(owners, np.arange(self.num_ops + 1)).tolist()
        self._arcs, self._sizes = padding.arcs(job.graph), padding.sizes(job.graph)
        self._waiting_for = [op.first_output - op.first_input for op in self._tables.ops]
        self._memory = job.problem.graph.memory
        self.is_limited = self._memory is not None
        self.amount = self._arrays.ops["amount"].tolist()
        self._room = self._arrays.spaces["room"].tolist()

    def sources(self) -> list[int]:
        """Returns the ops that are ready at the start."""
        return [op for op, count in enumerate(self._waiting_for) if not count]

    def bottom_levels(self, runtimes: Float[np.ndarray, "ops"]) -> Float[np.ndarray, "ops"]:
        """Returns the longest path from each op, at the mean cost of a transfer."""
        link: Any = cost_rule.mean_link(self._costs)  # in NumPy, as the costs are
        delays = link.time(self._sizes.astype(float))
        return topology.bottom_levels(self._arcs, runtimes, np.arange(self.num_ops), delays)

    def devices_for(self, op: int) -> Sequence[int]:
        """Returns the devices that can run `op`."""
        return self._allowed[self._first_allowed[op] : self._first_allowed[op + 1]].tolist()

    def candidates(self, op: int, devices: Sequence[int]) -> Candidates:
        """Returns how a ready `op` would fare on `devices`."""
        found = Candidates(devices, [], [])
        for device in devices:
            arrival, hand_offs = rule.receive(self._tables, self.at, op, device)
            found.arrival.append(arrival)
            found.duration.append(rule.length(self._tables, op, device, hand_offs))
        return found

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
        self.at[op].device, self.at[op].finish = device, finish
        self._room[device] -= self.amount[op]
        ready, own = [], self._tables.ops[op]
        for successor, _ in self._tables.edges[own.first_output : own.end]:
            self._waiting_for[successor] -= 1
            if not self._waiting_for[successor]:
                ready.append(successor)
        return ready

    def outcome(self, order: Sequence[int] | Int[np.ndarray, "ops"]) -> tuple[Plan, np.float32]:
        """Returns the complete schedule with its steps in `order`, and its penalised makespan."""
        steps = np.arange(self._padded_ops, dtype=np.int32)
        steps[: self.num_ops], device = order, np.zeros_like(steps)
        device[: self.num_ops] = [self.at[op].device for op in order]
        queues: Any = [types.SimpleNamespace() for _ in range(self.num_devices)]
        timing: Any = steps[: self.num_ops].tolist(), self.at, queues
        overflow = rule.overflow(self._tables, timing) if self.is_limited else 0
        makespan = rule.penalised(max(op.finish for op in self.at), overflow)
        return Plan(steps, device), np.float32(makespan)  # type: ignore[arg-type]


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
        (device,), (arrival,), (duration,) = draft.candidates(op, [device_of[op]])
        clock[device] = max(clock[device], arrival) + duration
        draft.place(op, device, clock[device])
    return draft.outcome(order)


def ranks(priority: Float[np.ndarray, "ops"]) -> tuple[list[int], list[int]]:
    """Returns the ops from the most urgent to the least, and the place of each among them."""
    by_urgency = np.argsort(-priority.astype(np.float32), kind="stable")
    return by_urgency.tolist(), np.argsort(by_urgency).tolist()
