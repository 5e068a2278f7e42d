"""HEFT takes the ready op of highest rank, and puts it in the gap where it finishes first.

Topcuoglu, Hariri and Wu (2002).
"""

import array
import bisect
import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsched.gflownet.padded.memory import Fit
from jaxsched.gflownet.padded.tensors import Costs, Plan
from jaxsched.solvers.heuristics import draft as drafts
from jaxsched.solvers.heuristics.draft import TIE, Draft
from jaxsched.solvers.interface import Job, Pool, Request

_FEW_GAPS = 16  # more are searched faster by NumPy


def sample(job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler`, with one schedule per variant."""
    return drafts.for_each_variant(complete, "heft", job, variants)


def complete(
    draft: Draft, noise: Float[np.ndarray, "ops"] | float = 0.0
) -> tuple[Plan, np.float32]:
    """Schedules an empty `draft`. The upward rank uses each op's mean time on the devices."""
    allowed = np.isfinite(draft.durations)
    priority = draft.bottom_levels(draft.durations.mean(axis=1, where=allowed)) + noise
    frees = allowed[np.array(draft.amount[: draft.num_ops]) < 0].any(axis=0).tolist()
    gaps, starts = (
        [_Gaps(shortest) for shortest in draft.durations.min(axis=0).tolist()],
        np.zeros(draft.num_ops),
    )
    waiting = _ByRank(draft, priority)
    for _ in range(draft.num_ops):
        op, devices = waiting.pop()
        # An op that takes memory early could overfill a device that frees some later.
        slots = [
            gaps[device].first(arrival, duration, draft.amount[op] > 0 and frees[device])
            for device, arrival, duration in zip(*draft.candidates(op, devices), strict=True)
        ]
        soon = min(slot.finish for slot in slots) * TIE
        # A tie goes to a gap between two ops, which might else stay empty.
        pairs = zip(slots, devices, strict=True)
        _, device, slot = min((s.is_last, device, s) for s, device in pairs if s.finish <= soon)
        gaps[device].fill(slot)
        starts[op] = slot.start
        waiting.push(draft.place(op, device, slot.finish), has_freed=draft.amount[op] < 0)
    # By midpoint, so that an op which takes no time precedes one that starts with it.
    order = np.array(draft.order)
    midpoints = starts + [op.finish for op in draft.at]
    return draft.outcome(order[np.argsort(midpoints[order], kind="stable")])


class _Slot(NamedTuple):
    gap: int
    start: float
    finish: float
    is_last: bool  # whether it follows all of the device's ops


class _Gaps:
    """The idle times of one device, in order. The last has no end."""

    def __init__(self, shortest: float) -> None:
        self._shortest = shortest  # of the ops, so that a shorter gap can be forgotten
        self._opens, self._closes = array.array("d", [0]), array.array("d", [math.inf])

    def first(self, arrival: float, duration: float, must_be_last: bool) -> _Slot:
        last = len(self._opens) - 1
        gap = last if must_be_last else bisect.bisect_left(self._closes, (arrival + duration) / TIE)
        if last - gap > _FEW_GAPS:
            opens, closes = (np.frombuffer(times)[gap:] for times in (self._opens, self._closes))
            gap += int(np.argmax(opens + duration <= closes * TIE))
        while self._opens[gap] + duration > self._closes[gap] * TIE:
            gap += 1
        start = max(self._opens[gap], arrival)
        return _Slot(gap, start, start + duration, gap == last)

    def fill(self, slot: _Slot) -> None:
        opens = self._opens[slot.gap]
        self._opens[slot.gap] = slot.finish
        if opens + self._shortest <= slot.start * TIE:
            self._opens.insert(slot.gap, opens)
            self._closes.insert(slot.gap, slot.start)


class _ByRank:
    """The ready ops."""

    def __init__(self, draft: Draft, priority: Float[np.ndarray, "ops"]) -> None:
        self._draft, (self._op_at, self._rank_of) = draft, drafts.ranks(priority)
        self._heap = sorted(self._rank_of[op] for op in draft.sources())
        self._unfit: list[int] = []  # for lack of memory
        self._levels = list(Fit)  # after a dead end only the last, or the search would be quadratic

    def push(self, ops: list[int], has_freed: bool) -> None:
        while has_freed and self._unfit:
            heapq.heappush(self._heap, self._unfit.pop())
        for op in ops:
            heapq.heappush(self._heap, self._rank_of[op])

    def pop(self) -> tuple[int, Sequence[int]]:
        """Returns the highest of the ops that fit best, and the devices where it does."""
        for worst in self._levels:
            self._levels = [worst] if worst is Fit.OVERFULL else self._levels
            while self._heap:
                rank = heapq.heappop(self._heap)
                op = self._op_at[rank]
                if devices := self._draft.fitting(op, self._draft.devices_for(op), worst):
                    return op, devices
                self._unfit.append(rank)
            self.push([], has_freed=True)
        raise AssertionError("a ready op can always run somewhere")
