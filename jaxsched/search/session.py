"""One search, driven by asking for schedules and telling it their measurements."""

import collections
import dataclasses

import numpy as np

from jaxsched.formats.log.measurements import Log, Record
from jaxsched.problem.graph import Graph, OpId
from jaxsched.problem.result import Measurement, Result
from jaxsched.problem.schedule import Schedule, check_fits, count_hand_offs, peaks_of
from jaxsched.runtime import settings, trees
from jaxsched.search import adaptive, hedging
from jaxsched.search.ledger import Entry, Ledger
from jaxsched.search.options import Options
from jaxsched.search.tuning import MEASURING
from jaxsched.solvers import pools
from jaxsched.solvers.interface import Pool, Request, Stopped
from jaxsched.solvers.local_search import lifetimes
from jaxsched.solvers.local_search.lifetimes import SAME_MAKESPAN
from jaxsched.utils.errors import Interrupted, check_integer, check_number

_MOST_IN_RESERVE = 1000  # of the model's schedules, kept in case the budget outlasts all others
_OPENING = 32  # hedged schedules, for as long as no measurement has come in
_MOST_RETRIES = 2  # of a schedule that the log shows to have failed


class Session:
    """The state of one search."""

    @settings.isolated()
    def __init__(self, graph: Graph, options: Options) -> None:
        self._job = job = options.job(graph)
        self._options, self._is_adaptive = options, options.search == "adaptive"
        self._log = None if options.log is None else Log(options.log, graph, job.machine)
        self._ledger, self._spent = Ledger(job), 0
        self._measurements: list[Measurement] = []
        self._logged_failures: collections.Counter[Entry] = collections.Counter()
        self._adaptive: adaptive.Adaptive | None = None
        self._catch_up()

        keep = max(options.top_k, min(options.budget, _MOST_IN_RESERVE))
        pool = None
        try:
            request = Request(options.samples, options.seed, keep)
            pool = options.method.sample(job, job.nominal, request)
            if not options.method.refines:
                pool = lifetimes.repaired(job, pool, request)
            self._start_from(pool, keep, options.hedge)
        except KeyboardInterrupt as stop:
            pool = stop.pool if isinstance(stop, Stopped) else pool
            if pool is None or not len(pools.fitting(job, pool).source):
                raise
            self._start_from(pool, keep, hedge=False)
            raise Interrupted(result=self.result()) from None

    def _start_from(self, pool: Pool, keep: int, hedge: bool) -> None:
        job, options = self._job, self._options
        self._bound, fitting = (
            max(job.lower_bound, float(pool.bound.max())),
            pools.fitting(job, pool),
        )
        if not len(fitting.source):
            pools.check_any_fits(job, pool)
        self._pool = pools.best(job, fitting, keep)
        self._shortlist = trees.rows(self._pool, slice(options.top_k))
        if hedge:
            self._shortlist = hedging.hedge(job, options, self._pool, options.top_k)
        # Float32 cannot rank these exactly, so the float64 replay does.
        is_rival = np.isin(fitting.source, ["list", "heft", "refined"])
        self._rivals = trees.rows(fitting, is_rival & (options.sampler == "auto"))
        self._opening = self._shortlist if hedge or not self._is_adaptive else None

    @property
    def remaining(self) -> int:
        """The part of the budget that is neither spent nor handed out."""
        return max(0, self._options.budget - self._spent - self._ledger.pending)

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
        entry = self._entry(schedule.devices, schedule.source)
        measurement = Measurement([list(device_list) for device_list in schedule.devices], value)
        self._record(entry, measurement)
        if value is None:
            entry.failed, self._spent = True, self._spent + 1
        if self._log:
            self._log.append(Record(measurement, schedule.source))
        self._release_if_idle()

    @settings.isolated()
    def result(self) -> Result:
        """Returns the result so far: the fastest measured schedules, filled up from the model's."""
        entries, verdict = self._ledger.measured, None
        if self._is_adaptive and (len(entries) > 1 or self._ledger.is_noisy):
            verdict = self._learner().verdict()
            entries = list(dict.fromkeys([*verdict.ranking, *entries]))
        measured = [
            dataclasses.replace(schedule, measured=entry.mean)
            for schedule, entry in zip(
                self._schedules([e.pool for e in entries]), entries, strict=True
            )
        ]
        modelled = self._schedules([self._shortlist, self._rivals])
        favourite = self._favourite(modelled)
        modelled = [one for one in modelled if one.makespan >= favourite.makespan]
        values = {_key(schedule): schedule for schedule in measured}
        ranked = {
            _key(s): values.get(_key(s), s)
            for s in [*measured[:1], favourite, *measured, *modelled]
        }
        candidates = self._ranked(list(ranked.values())[: self._options.top_k])
        return Result(
            graph=self._job.graph,
            hardware=self._options.hardware,
            candidates=candidates,
            lower_bound=min(self._bound, candidates[0].makespan),  # they may differ by rounding
            measurements=list(self._measurements),
            fitted_hardware=verdict.hardware if verdict and len(entries) > 1 else None,
            estimate=verdict.estimate if verdict else None,
        )

    def _ranked(self, schedules: list[Schedule]) -> list[Schedule]:
        """Sorts by makespan. Among the fastest, `auto` prefers less memory or fewer hand-offs."""
        least = min(schedule.makespan for schedule in schedules)

        def rank(schedule: Schedule) -> tuple[float, ...]:
            if schedule.makespan > least or self._options.sampler != "auto":
                return (schedule.makespan,)
            return least, *self._tie_break(schedule)

        return sorted(schedules, key=rank)

    def _favourite(self, schedules: list[Schedule]) -> Schedule:
        """Returns the model's best. Where memory decides, a lead by rounding alone does not."""
        first = self._ranked(schedules)[0]
        tied = [one for one in schedules if one.makespan <= first.makespan * SAME_MAKESPAN]
        return min(tied, key=self._tie_break) if self._saves_memory else first

    def _tie_break(self, schedule: Schedule) -> tuple[float, int]:
        graph, machine = self._job.graph, self._job.machine
        peak = peaks_of(graph, machine, schedule.devices).max() if self._saves_memory else 0.0
        return peak, count_hand_offs(graph, schedule.devices)

    @property
    def _saves_memory(self) -> bool:
        given = self._options.hardware
        return given.lifetimes and given.memory is None and self._options.sampler == "auto"

    def _choose(self, count: int | None) -> list[Entry]:
        if self._is_adaptive and self._ledger.measured:
            return self._learner().choose(count, self.remaining)
        if self._opening is None:
            self._opening = hedging.hedge(self._job, self._options, self._pool, _OPENING)
        count = count or (MEASURING.first_batch if self._is_adaptive else self.remaining)
        pool = self._ledger.untried(self._opening)
        if self._is_adaptive and len(pool.source) < count:
            pool = self._ledger.untried(
                pools.distinct(self._job, trees.concatenate([pool, self._pool]))
            )
        return self._entries(trees.rows(pool, slice(min(count, self.remaining))))

    def _learner(self) -> adaptive.Adaptive:
        if self._adaptive is None:
            known = trees.concatenate([self._opening or self._shortlist, self._pool])
            modelled = trees.concatenate([self._shortlist, self._rivals])
            schedules = self._schedules([modelled])
            favourite = schedules.index(self._favourite(schedules))
            rows = [favourite, *np.flatnonzero(modelled.source == "list")]
            baselines = self._entries(trees.rows(modelled, rows))
            self._adaptive = adaptive.Adaptive(
                self._job, self._options, self._ledger, known, baselines
            )
        return self._adaptive

    def _catch_up(self) -> None:
        """Takes in what other searches have logged. Their failures cost none of the budget."""
        for measurement, source in self._log.news() if self._log else []:
            entry = self._entry(measurement.devices, source)
            self._record(entry, measurement)
            if measurement.measured is None:  # whatever broke may have been mended since
                self._logged_failures[entry] += 1
                entry.failed |= self._logged_failures[entry] > _MOST_RETRIES and not entry.values

    def _release_if_idle(self) -> None:
        if self._log and not self._ledger.pending:
            self._log.release()

    def _entries(self, pool: Pool) -> list[Entry]:
        return [self._ledger.entry(trees.rows(pool, [row])) for row in range(len(pool.source))]

    def _entry(self, devices: list[list[OpId]], source: str) -> Entry:
        check_fits(self._job.graph, self._job.machine, devices)
        return self._ledger.entry(
            Pool.of(source, pools.from_device_lists(self._job, [devices]), np.zeros(1))
        )

    def _record(self, entry: Entry, measurement: Measurement) -> None:
        self._measurements.append(measurement)
        entry.pending = max(0, entry.pending - 1)
        if measurement.measured is not None:
            self._ledger.record(entry, measurement.measured)
            self._spent += 1

    def _schedules(self, parts: list[Pool]) -> list[Schedule]:
        return pools.to_schedules(self._job, trees.concatenate(parts)) if parts else []


def _key(schedule: Schedule) -> tuple[tuple[OpId, ...], ...]:
    return tuple(map(tuple, schedule.devices))
