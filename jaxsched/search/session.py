"""One search, driven by asking for schedules and telling it their measurements."""

import dataclasses
import functools
import math
import time

import numpy as np

from jaxsched.problem.graph import Graph, OpId
from jaxsched.problem.result import Result
from jaxsched.problem.schedule import Schedule, count_hand_offs, peaks_of
from jaxsched.runtime import settings, trees
from jaxsched.search import adaptive, hedging
from jaxsched.search.ledger import Entry
from jaxsched.search.measuring import Measurer, Target
from jaxsched.search.options import Options
from jaxsched.search.tuning import MEASURING
from jaxsched.solvers import pools
from jaxsched.solvers.heuristics import last_resorts
from jaxsched.solvers.interface import Pool, Request, Stopped
from jaxsched.solvers.local_search import lifetimes
from jaxsched.solvers.local_search.lifetimes import SAME_MAKESPAN
from jaxsched.utils.errors import Interrupted

_MOST_IN_RESERVE = 1000  # of the model's schedules, kept in case the budget outlasts all others
_OPENING = 32  # hedged schedules, for as long as no measurement has come in


class Session(Measurer):
    """The state of one search."""

    @settings.isolated()
    def __init__(self, graph: Graph, options: Options, target: Target | None = None) -> None:
        began, job = time.monotonic(), options.job(graph)
        super().__init__(job, options.budget, options.log, target)
        self._options, self._is_adaptive = options, options.search == "adaptive"
        self._adaptive: adaptive.Adaptive | None = None

        keep = max(options.top_k, min(options.budget, _MOST_IN_RESERVE))
        pool = None
        try:
            request = Request(options.samples, options.seed, keep)
            pool = options.method.sample(job, job.nominal, request)
            if not options.method.refines:
                pool = lifetimes.repaired(job, pool, request, began + (job.time_limit or math.inf))
            self._start_from(pool, keep, options.hedge)
        except KeyboardInterrupt as stop:
            pool = stop.pool if isinstance(stop, Stopped) else pool
            if pool is None or not len(pools.fitting(job, pool).source):
                raise
            self._start_from(pool, keep, hedge=False)
            raise Interrupted(result=self.result()) from None

    def _start_from(self, pool: Pool, keep: int, hedge: bool) -> None:
        job, options = self._job, self._options
        self._bound = max(job.lower_bound, float(pool.bound.max()))
        fitting = last_resorts.fitting(job, pool, Request(options.samples, options.seed))
        self._pool = pools.best(job, fitting, keep)
        self._shortlist = trees.rows(self._pool, slice(options.top_k))
        if hedge:
            self._shortlist = hedging.hedge(job, options, self._pool, options.top_k)
        # Float32 cannot rank these exactly, so the float64 replay does.
        is_rival = np.isin(fitting.source, ["list", "heft", "refined"])
        self._rivals = trees.rows(fitting, is_rival & (options.sampler == "auto"))
        self._opening = self._shortlist if hedge or not self._is_adaptive else None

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
            reused=self._reused,
            unverified=self._unverified,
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
        return bool(given.lifetimes) and given.memory is None and self._options.sampler == "auto"

    def _choose(self, count: int | None) -> list[Entry]:
        """One device alone comes second: no wrong model of the links can make it slower."""
        alone = [entry for entry in self._alone if entry.is_untried]
        has_first = bool(self._ledger.measured or self._ledger.pending)
        if not alone or (min(count or 2, self.remaining) < 2 and not has_first):
            return self._proposals(count, self.remaining)
        if has_first:
            others = min((count or 1) - 1, self.remaining - 1)
            more = self._proposals(others, self.remaining - 1) if others else []
            return alone + [entry for entry in more if entry not in alone]
        first, *rest = self._proposals(count and count - 1, self.remaining - 1) or alone
        return list(dict.fromkeys([first, *alone, *rest]))

    @functools.cached_property
    def _alone(self) -> list[Entry]:
        """The whole graph on the fastest device that can hold it, if that is worth a call."""
        job = self._job
        if (
            not self._is_adaptive
            or self._budget < MEASURING.budget_for_one_device
            or len(job.machine.speeds) < 2
        ):
            return []
        pool = pools.fitting(job, last_resorts.one_device(job))
        return self._entries(trees.rows(pool, np.argsort(pool.makespan, kind="stable")[:1]))

    def _proposals(self, count: int | None, remaining: int) -> list[Entry]:
        if self._is_adaptive and self._ledger.measured:
            return self._learner().choose(count, remaining)
        if self._opening is None:
            self._opening = hedging.hedge(self._job, self._options, self._pool, _OPENING)
        count = count or (MEASURING.first_batch if self._is_adaptive else remaining)
        pool = self._ledger.untried(self._opening)
        if self._is_adaptive and len(pool.source) < count:
            pool = self._ledger.untried(
                pools.distinct(self._job, trees.concatenate([pool, self._pool]))
            )
        return self._entries(trees.rows(pool, slice(min(count, remaining))))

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


def _key(schedule: Schedule) -> tuple[tuple[OpId, ...], ...]:
    return tuple(map(tuple, schedule.devices))
