"""Critical-path list scheduling: of the ops that can start soonest, run the most urgent.

So no device idles while an op could start. The op goes to the device where it finishes first.
"""

import heapq
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsched.gflownet.padded.memory import Fit
from jaxsched.gflownet.padded.tensors import Costs, Plan
from jaxsched.solvers.heuristics import draft as drafts
from jaxsched.solvers.heuristics.draft import TIE, Candidates, Draft
from jaxsched.solvers.interface import Job, Pool, Request, once_per_job


def sample(job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler`, with one schedule per variant."""
    return drafts.for_each_variant(lambda draft: _Scheduler(draft).run(), "list", job, variants)


@once_per_job
def nominal(job: Job) -> Pool:
    """Returns the schedule under the caller's own costs."""
    return sample(job, job.nominal, Request(samples=1, seed=0))


class _Queue:
    """Ready ops that wait for a device, by their ranks. It drops placed ones as it meets them."""

    def __init__(self, is_placed: Callable[[int], bool], fits: Callable[[int], bool]) -> None:
        self.clock = 0.0  # when the device falls free
        self._is_placed, self._fits = is_placed, fits
        self._last_arrival = 0.0
        self._arrived: list[tuple[int, float]] = []  # a heap of ranks and arrivals
        self._arriving: list[tuple[float, int]] = []  # a heap of arrivals and ranks
        self._unfit: list[tuple[float, int]] = []

    def add(self, arrival: float, rank: int) -> None:
        heapq.heappush(self._arriving, (arrival, rank))

    def soonest(self) -> float:
        """Returns when an op can next start. It leaves such an op at the top of its heap."""
        while self._arrived:
            rank, arrival = self._arrived[0]
            if self._is_on_offer(arrival, rank):
                return max(self.clock, self._last_arrival)
            heapq.heappop(self._arrived)
        while self._arriving:
            if self._is_on_offer(*self._arriving[0]):
                return max(self.clock, self._arriving[0][0])
            heapq.heappop(self._arriving)
        return math.inf

    def best_by(self, time: float) -> int:
        """Returns the best rank among the ops that can start by `time`, of which there is one."""
        while self._arriving and self._arriving[0][0] <= time:
            arrival, rank = heapq.heappop(self._arriving)
            if not self._is_placed(rank):
                heapq.heappush(self._arrived, (rank, arrival))
                self._last_arrival = max(self._last_arrival, arrival)
        self.soonest()
        return self._arrived[0][0]

    def reconsider(self) -> None:
        """Takes back the ops that were set aside for lack of memory."""
        while self._unfit:
            self.add(*self._unfit.pop())

    def _is_on_offer(self, arrival: float, rank: int) -> bool:
        if self._is_placed(rank):
            return False
        if self._fits(rank):
            return True
        self._unfit.append((arrival, rank))
        return False


class _Ready(NamedTuple):
    candidates: Candidates
    queues: list[int]  # in which the op waits


class _Scheduler:
    """It has a queue for each device, and a last one for whichever falls free first.

    An op that may go anywhere waits in that last one, and in those of the few devices that its
    inputs reach early. So a step's cost hardly grows with the devices.
    """

    def __init__(self, draft: Draft) -> None:
        self._draft, self._worst, self._any = draft, Fit.SAFE, draft.num_devices
        self._op_at, self._rank_of = drafts.ranks(draft.bottom_levels(draft.runtimes))
        self._ready: dict[int, _Ready] = {}  # by rank
        self._queues = [self._queue(device) for device in range(self._any + 1)]
        self._clocks, self._starts = [0.0] * self._any, [math.inf] * len(self._queues)
        self._changed: set[int] = set()  # the queues whose start is out of date

    def run(self) -> tuple[Plan, np.float32]:
        self._release(self._draft.sources())
        while self._ready:
            while (rank := self._most_urgent()) is None:
                self._allow(Fit(self._worst + 1))
            self._place(rank)
            # After a dead end, looking at every ready op again would only make it quadratic.
            if self._worst is Fit.RISKY:
                self._allow(Fit.SAFE)
        return self._draft.outcome(self._draft.order)

    def _queue(self, device: int) -> _Queue:
        return _Queue(
            lambda rank: rank not in self._ready,
            lambda rank: self._draft.fits(self._op_at[rank], device, self._worst),
        )

    def _allow(self, worst: Fit) -> None:
        self._worst, self._changed = worst, set(range(len(self._queues)))
        for queue in self._queues:
            queue.reconsider()

    def _release(self, ops: list[int]) -> None:
        for op in ops:
            candidates = self._draft.candidates(op, self._draft.devices_for(op))
            waits = list(zip(candidates.device, candidates.arrival, strict=True))
            if len(waits) == self._any and not self._draft.is_limited:
                latest = max(candidates.arrival)
                waits = [*(wait for wait in waits if wait[1] < latest), (self._any, latest)]
            for queue, arrival in waits:
                self._queues[queue].add(arrival, self._rank_of[op])
            self._ready[self._rank_of[op]] = ready = _Ready(
                candidates, [queue for queue, _ in waits]
            )
            self._changed.update(ready.queues)

    def _most_urgent(self) -> int | None:
        """Returns the best rank among the ops on offer that can start soonest."""
        while self._changed:
            queue = self._changed.pop()
            self._starts[queue] = self._queues[queue].soonest()
        if (soon := min(self._starts) * TIE) == math.inf:
            return None
        pairs = zip(self._queues, self._starts, strict=True)
        return min([queue.best_by(soon) for queue, start in pairs if start <= soon])

    def _place(self, rank: int) -> None:
        op, draft, (candidates, queues) = self._op_at[rank], self._draft, self._ready.pop(rank)
        usable, clocks = draft.fitting(op, candidates.device, self._worst), self._clocks
        options = [
            ((clocks[device] if clocks[device] > arrival else arrival) + duration, device)
            for device, arrival, duration in zip(*candidates, strict=True)
            if usable is candidates.device or device in usable
        ]
        soon = min(options)[0] * TIE
        finish, device = next(option for option in options if option[0] <= soon)
        self._queues[device].clock = clocks[device] = finish
        self._queues[self._any].clock = min(clocks)
        self._changed.update(queues, (device, self._any))
        if draft.amount[op] < 0:
            self._queues[device].reconsider()
        self._release(draft.place(op, device, finish))
