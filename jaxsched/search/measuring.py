"""Hands out schedules, records their measurements, and spends a budget on a target."""

import abc
import collections
import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from absl import logging
from tqdm.auto import tqdm

from jaxsched.formats.log import lock as log_lock
from jaxsched.formats.log.measurements import Log, Record
from jaxsched.problem.attributes.values import to_number
from jaxsched.problem.graph import Graph, OpId
from jaxsched.problem.result import Measurement
from jaxsched.problem.schedule import Schedule, check_fits
from jaxsched.runtime import settings, trees
from jaxsched.search.ledger import Entry, Ledger
from jaxsched.search.targets import command
from jaxsched.solvers import pools
from jaxsched.solvers.interface import Job, Pool
from jaxsched.utils.errors import (
    InputError,
    Interrupted,
    MeasurementWarning,
    TargetError,
    brief,
    check_integer,
    check_number,
)
from jaxsched.utils.files import PathLike

Target = Callable[[Schedule], float]

_MOST_RETRIES = 2  # of a schedule that the log shows to have failed
_FAILURES_IN_A_ROW = 5


class _Failures(NamedTuple):
    in_a_row: int = 0
    cause: Exception | None = None


class Measurer(abc.ABC):
    """The measurements of one graph on one target. A subclass chooses what to measure next."""

    def __init__(self, job: Job, budget: int, log: PathLike | None, target: Target | None) -> None:
        self._job, self._budget, self._log_path = job, budget, log
        identity = getattr(target, "identity", None)
        identity = identity if isinstance(identity, str) else None
        self._log = None if log is None else Log(log, job.graph, job.machine, identity)
        self._ledger, self._spent = Ledger(job), 0
        self._measurements: list[Measurement] = []
        self._reused = self._unverified = 0
        self._logged_failures: collections.Counter[Entry] = collections.Counter()
        self._catch_up()

    @property
    def remaining(self) -> int:
        """The part of the budget that is neither spent nor handed out."""
        return max(0, self._budget - self._spent - self._ledger.pending)

    @settings.isolated()
    def ask(self, count: int | None = None) -> list[Schedule]:
        """Returns up to `count` schedules to measure, or else a batch of the size that suits.

        A schedule that comes again is to be measured again. An empty list means that the budget
        is spent, or that nothing is left to try.
        """
        count = None if count is None else check_integer("count", count, 1)
        if self._log:
            self._log.claim()
        try:
            self._catch_up()
            entries = self._choose(count) if self.remaining else []
            for entry in entries:
                entry.pending += 1
        finally:
            self._release_if_idle()
        return self._schedules([entry.pool for entry in entries])

    def tell(self, schedule: Schedule, measured: float | None) -> None:
        """Records a schedule's measured makespan, or None if it could not be measured.

        On a target that drifts, tell the outcomes in the order in which they were measured.
        """
        value = None if measured is None else check_number("a measured makespan", measured)
        if value is not None and not self._is_credible(value):
            warnings.warn("a makespan of 0 counts as a failure", MeasurementWarning, stacklevel=2)
            value = None
        check_fits(self._job.graph, self._job.machine, schedule.devices)
        (entry,) = self._entries(self._pool_of([schedule.devices], [schedule.source]))
        measurement = Measurement([list(device_list) for device_list in schedule.devices], value)
        self._record(entry, measurement)
        if value is None:
            entry.failed, self._spent = True, self._spent + 1
        if self._log:
            self._log.append(Record(measurement, schedule.source))
        self._release_if_idle()

    def spend(self, target: Target, so_far: Callable[[], Any]) -> None:
        """Measures all that is asked for. An error that stops it has `so_far()` as its result."""
        with log_lock.held(self._log_path):
            try:
                failures = self._measure(target)
            except KeyboardInterrupt:
                raise Interrupted(result=so_far()) from None
            except InputError as broken_log:
                broken_log.result = so_far()
                raise
        if failures.in_a_row >= (_FAILURES_IN_A_ROW if self._ledger.measured else 1):
            error = TargetError(
                f"the target failed {failures.in_a_row} times in a row; last: {failures.cause}"
            )
            error.result = so_far()
            raise error from failures.cause

    def _measure(self, target: Target) -> _Failures:
        """Spends the budget, and returns the run of failures with which that ended."""
        failures, numbers = _Failures(), itertools.count(1)
        has_work = bool(self._job.graph.total_runtime)
        with tqdm(
            total=self.remaining, desc="measuring", disable=None, delay=1, leave=False
        ) as bar:
            while batch := self.ask():
                for candidate, number in zip(batch, numbers, strict=False):
                    try:
                        # A copy, so that a target which edits its argument corrupts nothing.
                        answer = target(Schedule(**candidate.to_dict()))
                        value = check_number("the makespan", to_number(answer), positive=has_work)
                        failures = _Failures()
                    except Exception as error:  # a target may fail in any way
                        value, failures = None, _Failures(failures.in_a_row + 1, error)
                        cause = f"{type(error).__name__}: {error}".splitlines()[0]
                        message = f"measurement {number} failed and was skipped: {cause}"
                        warnings.warn(message, MeasurementWarning, stacklevel=4)
                    self.tell(candidate, value)
                    logging.debug("measurement %d: %s", number, value)
                    bar.update()
                    if failures.in_a_row >= _FAILURES_IN_A_ROW:
                        return failures
        return failures

    @abc.abstractmethod
    def _choose(self, count: int | None) -> list[Entry]:
        """Returns what `ask` hands out, within what remains of the budget."""

    def _is_credible(self, value: float | None) -> bool:
        """A job that died at once reports 0, which only a graph without work can really take."""
        return value is not None and (value > 0 or not self._job.graph.total_runtime)

    def _catch_up(self) -> None:
        """Takes in what other searches have logged. Their failures cost none of the budget."""
        records = self._log.news() if self._log else []
        if not records:
            return
        measurements = [record.measurement for record in records]
        pool = self._pool_of([one.devices for one in measurements], [r.source for r in records])
        for record, entry, fits in zip(
            records, self._entries(pool), pools.fits(self._job, pool), strict=True
        ):
            if not fits:  # the limit is tighter now, or counts more
                self._measurements.append(record.measurement)
                continue
            self._record(entry, record.measurement)
            if self._is_credible(record.measurement.measured):
                self._reused += 1
                self._unverified += not record.is_verified
            else:  # whatever broke may have been mended since
                self._logged_failures[entry] += 1
                entry.failed |= self._logged_failures[entry] > _MOST_RETRIES and not entry.values

    def _release_if_idle(self) -> None:
        if self._log and not self._ledger.pending:
            self._log.release()

    def _entries(self, pool: Pool) -> list[Entry]:
        return [self._ledger.entry(trees.rows(pool, [row])) for row in range(len(pool.source))]

    def _pool_of(self, schedules: list[list[list[OpId]]], sources: list[str]) -> Pool:
        pool = Pool.of("", pools.from_device_lists(self._job, schedules), np.zeros(len(sources)))
        return pool._replace(source=np.array(sources))

    def _record(self, entry: Entry, measurement: Measurement) -> None:
        self._measurements.append(measurement)
        entry.pending = max(0, entry.pending - 1)
        if measurement.measured is not None and self._is_credible(measurement.measured):
            self._ledger.record(entry, measurement.measured)
            self._spent += 1

    def _schedules(self, parts: list[Pool]) -> list[Schedule]:
        return pools.to_schedules(self._job, trees.concatenate(parts)) if parts else []


class Shortlist(Measurer):
    """Measures each of the schedules that it is given once, whatever else its log holds."""

    def __init__(self, job: Job, log: PathLike | None, target: Target) -> None:
        super().__init__(job, 0, log, target)
        self._wanted: dict[Entry, None] = {}

    def add(self, pool: Pool) -> list[Entry]:
        """Returns the entries in which the measurements of `pool` will be."""
        self._wanted |= dict.fromkeys(entries := self._entries(pool))
        return entries

    @property
    def remaining(self) -> int:
        """How many are yet to be handed out."""
        return sum(entry.is_untried for entry in self._wanted)

    @property
    def reused(self) -> tuple[int, int]:
        """How many measurements came from the log, and how many of those are unverified."""
        return self._reused, self._unverified

    def _choose(self, count: int | None) -> list[Entry]:
        return [entry for entry in self._wanted if entry.is_untried][:count]


def prepared(target: Any, graph: Graph, name: str | None = None) -> Target:
    """Checks a target, and tells it of the graph if it passes that on to a program."""
    if not callable(target):
        raise InputError(f"a target must be a function of a Schedule, not {brief(target)}")
    return command.named(target, graph, name)  # type: ignore[no-any-return]
