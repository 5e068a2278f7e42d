"""Shares a time limit among the stages of a sampler."""

import contextlib
import math
import time
from collections.abc import Iterator


class TimeLimit:
    """A time limit, or none, that runs from now.

    Attributes:
      unit: The seconds that list scheduling took. Other stages grow with the graph as it does, so
        their costs are guessed in this unit, whatever the machine.
    """

    def __init__(self, seconds: float | None) -> None:
        self._began, self._seconds, self.unit = time.monotonic(), seconds or math.inf, 0.0

    def deadline(self, share: float = 1) -> float:
        """Returns the `time.monotonic()` at which that share of the limit is spent."""
        return self._began + share * self._seconds

    def allows(self, units: float, share: float = 1) -> bool:
        """Whether work of that cost would end within that share of the limit."""
        return time.monotonic() + units * self.unit < self.deadline(share)

    @contextlib.contextmanager
    def setting_unit(self) -> Iterator[None]:
        """Times the unit."""
        began = time.monotonic()
        yield
        self.unit = time.monotonic() - began

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Stops the clock."""
        began = time.monotonic()
        yield
        self._began += time.monotonic() - began
