"""Everything that has been measured, by schedule and in the order of time."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxsched.runtime import trees
from jaxsched.search.noise.clock import Series
from jaxsched.solvers import pools
from jaxsched.solvers.interface import Job, Pool

_EXACT = 1e-6  # a relative change between repeats that is only rounding
_LONGEST_SERIES = 1000  # of noisy measurements, whose covariance is a full matrix


@dataclasses.dataclass(eq=False)
class Entry:
    """One schedule that has been handed out to be measured."""

    pool: Pool  # of this schedule alone
    values: list[float] = dataclasses.field(default_factory=list)
    pending: int = 0
    failed: bool = False

    @property
    def is_untried(self) -> bool:
        """Whether it is neither measured, nor being measured, nor has failed."""
        return not (self.values or self.pending or self.failed)

    @property
    def mean(self) -> float:
        """The mean measurement. Equal repeats give exactly their value."""
        return self.values[0] + float(np.mean(np.subtract(self.values, self.values[0])))


class Observations(NamedTuple):
    """What there is to learn from. On an exact target, `series` has each entry once, in order."""

    entries: list[Entry]
    pool: Pool
    series: Series
    is_noisy: bool


class Ledger:
    """The entries of one search, by the schedule's identity."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._entries: dict[bytes, Entry] = {}
        self._history: list[tuple[Entry, float]] = []

    def entry(self, pool: Pool) -> Entry:
        """Returns the entry for a pool of one schedule, which is made if it is new."""
        return self._entries.setdefault(pools.identities(self._job, pool.plans)[0], Entry(pool))

    def record(self, entry: Entry, value: float) -> None:
        """Adds the latest measurement."""
        entry.values.append(value)
        self._history.append((entry, value))

    def untried(self, pool: Pool) -> Pool:
        """Drops the schedules that have been tried."""
        entries = map(self._entries.get, pools.identities(self._job, pool.plans))
        fresh = [entry is None or entry.is_untried for entry in entries]
        return trees.rows(pool, np.array(fresh, bool))

    @property
    def measured(self) -> list[Entry]:
        """The entries with a measurement, by their means."""
        return sorted((e for e in self._entries.values() if e.values), key=lambda e: e.mean)

    @property
    def pending(self) -> int:
        """The number of measurements that were asked for and are not yet in."""
        return sum(entry.pending for entry in self._entries.values())

    @property
    def is_noisy(self) -> bool | None:
        """Whether repeats differ, or None until there is one."""
        repeated = [entry.values for entry in self._entries.values() if len(entry.values) > 1]
        return any(np.ptp(v) > _EXACT * max(v) for v in repeated) if repeated else None

    def observations(self) -> Observations:
        """Returns the measurements as logarithms."""
        history = [(entry, entry.mean) for entry in self.measured]
        if self.is_noisy:
            history = self._history[-_LONGEST_SERIES:]
        entries, values = zip(*history, strict=True)
        numbers = {entry: number for number, entry in enumerate(dict.fromkeys(entries))}
        floor = 1e-9 * max(values) or 1.0  # a target may well report 0
        series = Series(np.array([numbers[e] for e in entries]), np.log(np.maximum(values, floor)))
        pool = trees.concatenate([entry.pool for entry in numbers])
        return Observations(list(numbers), pool, series, bool(self.is_noisy))
