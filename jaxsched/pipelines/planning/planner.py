"""Tunes PyTorch's orders and searches for better ones, for each placement and by a deadline."""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsched.pipelines import hand_made
from jaxsched.pipelines import order as orders
from jaxsched.pipelines import plan as plans
from jaxsched.pipelines.costs import Cuts
from jaxsched.pipelines.order import Order
from jaxsched.pipelines.plan import PipelinePlan
from jaxsched.pipelines.planning import cuts as climbing
from jaxsched.pipelines.planning import greedy, race
from jaxsched.pipelines.planning.evolution import Evolution, SearchSpace
from jaxsched.pipelines.planning.placement import Placement
from jaxsched.pipelines.replay import Replay
from jaxsched.problem.hardware import Hardware

_DEPTHS = (0, 0.5, 1)  # for `cuts.balanced`
# Shares of a time limit: for PyTorch's orders, and at most for writing out what is searched.
_HAND_MADE_SHARE, _WRITING_SHARE = 0.45, 0.25


class _Search(NamedTuple):
    placement: Placement
    evolution: Evolution


class Planner:
    """Keeps what it has found, so that Ctrl-C loses nothing.

    Args:
      hardware: For the plans to record.
      rng: For every choice.
      deadline: A time of `time.monotonic`. Placements of many stages that would pass it are left
        out. One plan is made in any case.
    """

    def __init__(self, hardware: Hardware, rng: np.random.Generator, deadline: float) -> None:
        self._hardware, self._rng, self._deadline = hardware, rng, deadline
        self._found: list[PipelinePlan] = []
        self._searches: list[_Search] = []
        self._seconds_per_action = 0.0  # to write out an order and replay it

    def run(self, placements: list[tuple[Placement, Cuts]]) -> None:
        """Plans for each placement, which comes with cuts that fit one microbatch at a time."""
        seconds, reserved = self._deadline - time.monotonic(), 0.0
        until = time.monotonic() + _HAND_MADE_SHARE * seconds
        greedy.compiling()
        for number, (placement, frugal) in enumerate(placements):
            writing = self._seconds_per_action * placement.actions
            if self._found and reserved + writing > _WRITING_SHARE * seconds:
                break
            starts = self._tune(placement, frugal, until, len(placements) - number)
            self._searches.append(_Search(placement, self._evolution(placement, starts)))
            reserved += self._seconds_per_action * placement.actions
        race.run([search.evolution for search in self._searches], self._deadline - reserved)

    def plans(self) -> list[PipelinePlan]:
        """Returns all that fit."""
        searched = []
        for placement, evolution in self._searches:
            made = (self._plan(placement, c, Replay(o), "search") for c, o in evolution.finalists())
            searched.append(next(filter(None, made), None))
        return [*self._found, *filter(None, searched)]

    def _tune(self, placement: Placement, frugal: Cuts, until: float, left: int) -> Cuts:
        """Adds PyTorch's orders as far as they fit, and returns good cuts to search from."""
        own_deadline = _share_of_the_time(until, left)
        starts = climbing.with_recomputation(
            placement, Cuts.join([climbing.even(placement), frugal])
        )
        balanced = [
            climbing.balanced(
                placement, starts, depth, self._rng, _share_of_the_time(own_deadline, 6)
            )
            for depth in _DEPTHS
        ]
        starts, known = Cuts.join([starts, *balanced]), len(self._found)
        for name, order in self._replays(placement, until):
            deadline = _share_of_the_time(own_deadline, 2)
            cuts = climbing.tuned(placement, order, starts, self._rng, deadline)
            if plan := self._plan(placement, cuts, order, name):
                self._found.append(plan)
                starts = Cuts.join([starts, cuts])
        if len(self._found) == known and (not known or time.monotonic() < until):
            began = time.monotonic()
            order = self._timed(
                hand_made.one_at_a_time(placement.homes, placement.microbatches), began
            )
            cuts = climbing.tuned(placement, order, starts, self._rng, deadline=-math.inf)
            self._found += filter(None, [self._plan(placement, cuts, order, "one at a time")])
        return starts

    def _replays(self, placement: Placement, until: float) -> Iterator[tuple[str, Replay]]:
        """Yields PyTorch's orders while there is time, and with whole backwards to recompute in."""
        for name, rule in hand_made.rules(placement.homes, placement.microbatches).items():
            began = time.monotonic()
            if (
                self._seconds_per_action
                and began + self._seconds_per_action * placement.actions > until
            ):
                return
            order = hand_made.numbered(rule, placement.homes, placement.microbatches)
            wholes = orders.in_wholes(order)
            if placement.layers.can_split and order != wholes:
                yield name, self._timed(order, began)
                if not placement.recomputable.any():
                    continue
            yield name, self._timed(wholes, time.monotonic() if self._seconds_per_action else began)

    def _timed(self, order: Order, began: float) -> Replay:
        """Returns the order's replay, and learns from the first how long a plan takes to write."""
        replay = Replay(order)
        if not self._seconds_per_action and self._deadline < math.inf:
            self._seconds_per_action = (time.monotonic() - began) / replay.actions
        return replay

    def _plan(
        self, placement: Placement, cuts: Cuts, order: Replay, source: str
    ) -> PipelinePlan | None:
        """Returns the plan, if it fits."""
        if placement.excess(order.peaks(placement.costs(cuts)))[0]:
            return None
        return plans.make(placement.layers, self._hardware, cuts, order, source)

    def _evolution(self, placement: Placement, starts: Cuts) -> Evolution:
        may_split = np.ones((len(placement.homes), placement.microbatches), bool)
        may_split[0] = False  # the first stage's input gradient does nothing
        space = SearchSpace(
            placement.homes,
            placement.machine.memory,
            placement.costs,
            may_split,
            False,
            placement.recomputable,
        )
        return Evolution(space, starts, self._rng.spawn(1)[0])


def _share_of_the_time(deadline: float, parts: int) -> float:
    """Returns when the first of `parts` equal parts of the time left ends."""
    now = time.monotonic()
    return now + (deadline - now) / parts
