"""Where each rank posts its sends and receives, and what a step takes if those wait in queues.

NCCL moves a tensor only once both ranks have posted it, and in the order of posting. The model here
has one queue for each rank, which is the worst case. Both ends of a transfer are posted at one
place in an order that all ranks share, so no queue can deadlock.
"""

import collections
import heapq
from typing import NamedTuple

from jaxsched.pipelines import order as orders
from jaxsched.pipelines.costs import StageCosts
from jaxsched.pipelines.order import KINDS, Order, StageAction
from jaxsched.pipelines.replay import needs

_COLUMNS = {kind: number for number, kind in enumerate(KINDS)}


class Posted(NamedTuple):
    """A step with its transfers."""

    order: Order  # with PyTorch's kinds for those, such as SEND_F
    makespan: float


def in_order_of_time(order: Order, costs: StageCosts) -> Posted:
    """Posts each receive before the action during which it is sent, so that no sender waits."""
    step, running, busy = _Step(order, costs), list[tuple[float, int]](), set[int]()

    def start(*ranks: int) -> None:
        for rank in ranks:
            if rank not in busy and (end := step.next_end(rank)) is not None:
                heapq.heappush(running, (end, rank))
                busy.add(rank)

    start(*range(len(order)))
    while running:
        end, rank = heapq.heappop(running)
        busy.remove(rank)
        start(rank, step.finish(rank, end))
    return step.posted()


def by_turns(order: Order, costs: StageCosts) -> Posted:
    """Posts as PyTorch does for an order without transfers: as if all actions took equally long."""
    step = _Step(order, costs)
    while any(step.left):
        for rank in range(len(order)):
            if (end := step.next_end(rank)) is not None:
                step.finish(rank, end)
    return step.posted()


class _Step:
    """A step under way, at the first of `costs`. An action joins its rank's row when it ends."""

    def __init__(self, order: Order, costs: StageCosts) -> None:
        self._homes, self.left = orders.homes(order), list(map(collections.deque, order))
        self._time, self._delay = costs.time[0].tolist(), costs.delay[0].tolist()
        self._rows = [list[StageAction]() for _ in order]
        self._clocks, self._queues = [0.0] * len(order), [0.0] * len(order)
        self._arrivals: dict[StageAction, float] = {}  # of each action's output, where it is read

    def posted(self) -> Posted:
        return Posted(self._rows, max(self._clocks))

    def next_end(self, rank: int) -> float | None:
        """Returns when the rank's next action would end, once its input is on its way."""
        if not self.left[rank]:
            return None
        action, start = self.left[rank][0], self._clocks[rank]
        for source in needs(action, len(self._homes)):
            if source.stage != action.stage:
                if source not in self._arrivals:
                    return None
                start = max(start, self._arrivals[source])
        return float(start + self._time[_COLUMNS[action.kind]][action.stage])

    def finish(self, rank: int, now: float) -> int:
        """Ends the rank's next action, sends its output, and returns the rank that reads it."""
        stage, kind, microbatch = action = self.left[rank].popleft()
        self._rows[rank].append(action)
        self._clocks[rank] = now
        direction, next_stage = ("F", stage + 1) if kind == "F" else ("B", stage - 1)
        if kind == "W" or not 0 <= next_stage < len(self._homes):
            return rank
        if (reader := self._homes[next_stage]) != rank:
            self._rows[rank].append(StageAction(stage, f"SEND_{direction}", microbatch))
            self._rows[reader].append(StageAction(next_stage, f"RECV_{direction}", microbatch))
            now = max(now, self._clocks[reader], self._queues[rank], self._queues[reader])
            now += self._delay[_COLUMNS[kind]][stage]
            self._queues[rank] = self._queues[reader] = now
        self._arrivals[StageAction(stage, kind.replace("B", "I"), microbatch)] = now
        return reader
