"""Stopping criteria."""

import math
import time
from typing import NamedTuple

from jaxsched.solvers.local_search.interface import StoppingCriterion


class Effort(NamedTuple):
    """Stops after so much work. It reads no clock, so a seed gives one result."""

    work: int

    def progress(self, work: int) -> float:
        return work / self.work


class Deadline:
    """Stops when `time.monotonic()` is `end`."""

    def __init__(self, end: float) -> None:
        self._began, self._end = time.monotonic(), end

    def progress(self, work: int) -> float:
        now = time.monotonic()
        return 1.0 if now >= self._end else (now - self._began) / (self._end - self._began)


class Either(NamedTuple):
    """Stops with whichever of two does first."""

    one: StoppingCriterion
    other: StoppingCriterion

    def progress(self, work: int) -> float:
        return max(self.one.progress(work), self.other.progress(work))


def within(work: int, deadline: float) -> StoppingCriterion:
    """Returns an `Effort` that a `deadline`, unless it is infinite, may cut short."""
    return Effort(work) if deadline == math.inf else Either(Effort(work), Deadline(deadline))
