"""Everything that has been measured, and what that says about the noise."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jaxsched.core import trees
from jaxsched.samplers import pools
from jaxsched.samplers.interface import Job, Pool


@dataclasses.dataclass
class Entry:
    """One schedule that has been handed out to be measured."""

    pool: Pool  # of this schedule alone
    values: list[float] = dataclasses.field(default_factory=list)
    pending: int = 0
    failed: bool = False

    @property
    def mean(self) -> float:
        """The mean measurement. Equal repeats give exactly their value."""
        return self.values[0] + float(np.mean(np.subtract(self.values, self.values[0])))


class Ledger:
    """The entries of one search, by the schedule's identity."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._entries: dict[bytes, Entry] = {}

    def entry(self, pool: Pool) -> Entry:
        """Returns the entry for a pool of one schedule, which is made if it is new."""
        return self._entries.setdefault(pools.identities(self._job, pool.plans)[0], Entry(pool))

    def untried(self, pool: Pool) -> Pool:
        """Drops the schedules that are measured, are being measured, or have failed."""
        entries = map(self._entries.get, pools.identities(self._job, pool.plans))
        fresh = [e is None or not (e.values or e.pending or e.failed) for e in entries]
        return trees.rows(pool, np.array(fresh, bool))

    @property
    def measured(self) -> list[Entry]:
        """The entries with a measurement, fastest first."""
        return sorted((e for e in self._entries.values() if e.values), key=lambda e: e.mean)

    @property
    def pending(self) -> int:
        """The number of measurements that were asked for and are not yet in."""
        return sum(entry.pending for entry in self._entries.values())

    def observations(self) -> tuple[Pool, Float[np.ndarray, "count"], Int[np.ndarray, "count"]]:
        """Returns the measured schedules, their log makespans and their numbers of repeats."""
        entries = self.measured
        means = np.array([entry.mean for entry in entries])
        floor = 1e-9 * means.max() or 1.0  # a target may well report 0
        repeats = np.array([len(entry.values) for entry in entries])
        return (
            trees.concatenate([e.pool for e in entries]),
            np.log(np.maximum(means, floor)),
            repeats,
        )

    def noise(self) -> float | None:
        """Returns the relative standard deviation of a measurement, once one has been repeated."""
        repeated = [entry for entry in self.measured if len(entry.values) > 1]
        if not repeated:
            return None
        squares = sum(
            np.sum(np.square(np.subtract(e.values, e.mean) / (e.mean or 1))) for e in repeated
        )
        return float(np.sqrt(squares / sum(len(entry.values) - 1 for entry in repeated)))
