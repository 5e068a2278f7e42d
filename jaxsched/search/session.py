"""One search, driven by asking for schedules and telling it their measurements."""

import dataclasses

import numpy as np

from jaxsched.core import batching
from jaxsched.formats import measurement_log
from jaxsched.problem import limits
from jaxsched.problem.errors import InputError, brief, check_choice, check_integer, check_number
from jaxsched.problem.files import PathLike
from jaxsched.problem.graph import Graph, OpId
from jaxsched.problem.hardware import Hardware
from jaxsched.problem.result import Measurement, Result
from jaxsched.problem.schedule import Schedule, lower_bound
from jaxsched.samplers import pools
from jaxsched.samplers.interface import Pool
from jaxsched.samplers.registry import METHODS
from jaxsched.search import adaptive, hedging, hypotheses
from jaxsched.search.arguments import check_samples, make_job
from jaxsched.search.ledger import Entry, Ledger
from jaxsched.search.prior import HardwarePrior

SEARCHES = ("adaptive", "top_k")
PROXY, DEFAULT_PRIOR = Hardware(), HardwarePrior()


class Search:
    """`schedule` turned inside out, for hardware that sits behind a queue.

    It takes the arguments of `schedule`, without `target`. `ask` for schedules, measure them in
    any order and at any time, and `tell` each outcome. With a `log`, a later process can carry on.
    """

    def __init__(
        self,
        graph: Graph,
        num_devices: int | None = None,
        *,
        hardware: Hardware = PROXY,
        sampler: str = "auto",
        samples: int = 1000,
        top_k: int = 100,
        temperature: float | None = None,
        seed: int = 0,
        checkpoint: PathLike | None = None,
        hedge: bool = False,
        budget: int = 100,
        search: str = "adaptive",
        prior: HardwarePrior = DEFAULT_PRIOR,
        log: PathLike | None = None,
        time_limit: float = 10.0,
    ) -> None:
        check_choice("sampler", sampler, METHODS)
        check_choice("search", search, SEARCHES)
        if not isinstance(prior, HardwarePrior):
            raise InputError(f"prior must be a jaxsched.HardwarePrior, not {brief(prior)}")
        job = make_job(graph, num_devices, hardware, temperature, checkpoint, time_limit)
        self._job, self._hardware, self._log = job, hardware, log
        self._samples = check_samples(graph, samples)
        self._top_k = check_integer("top_k", top_k, 1)
        self._budget = check_integer("budget", budget, 0)
        self._seed = check_integer("seed", seed, 0, limits.MAX_SEED)
        logged = [] if log is None else measurement_log.resume(log, graph, len(job.machine.speeds))

        self._method, self._prior, self._is_adaptive = METHODS[sampler], prior, search == "adaptive"
        self._ledger = Ledger(job)
        self._measurements: list[Measurement] = []
        self._adaptive: adaptive.Adaptive | None = None
        for measurement, source in logged:
            entry = self._entry(measurement.devices, source)
            self._record(entry, measurement)
            entry.failed = False  # whatever broke may have been mended since

        pool = self._method.sample(job, job.nominal, self._samples, self._seed)
        self._bound = max(lower_bound(graph, job.machine), float(pool.bound.max()))
        self._pool = pools.best(job, pool, max(self._top_k, min(self._budget, 1000)))
        self._shortlist = (
            self._hedged(self._top_k) if hedge else batching.rows(self._pool, slice(self._top_k))
        )
        # Float32 cannot rank the heuristics' schedules exactly, so they get a float64 hearing.
        self._rivals = batching.rows(
            pool, np.isin(pool.source, ["list", "heft"]) & (sampler == "auto")
        )
        self._opening = self._shortlist if hedge or not self._is_adaptive else None

    @property
    def remaining(self) -> int:
        """The part of the budget that is neither spent nor handed out."""
        return max(0, self._budget - len(self._measurements) - self._ledger.pending)

    def ask(self, count: int | None = None) -> list[Schedule]:
        """Returns up to `count` schedules to measure, or else a batch of the size that suits.

        A schedule that comes again is to be measured again. An empty list means that the budget
        is spent, or that nothing is left to try.
        """
        if count is not None:
            check_integer("count", count, 1)
        if not self.remaining:
            return []
        if self._is_adaptive and self._ledger.measured:
            entries = self._learner().choose(count, self.remaining, self._budget)
        else:
            if self._opening is None:
                self._opening = self._hedged(32)
            count = count or (adaptive.FIRST_BATCH if self._is_adaptive else self.remaining)
            pool = self._ledger.untried(self._opening)
            if self._is_adaptive and len(pool.source) < count:
                pool = self._ledger.untried(
                    pools.distinct(self._job, batching.concatenate([pool, self._pool]))
                )
            rows = range(min(count, self.remaining, len(pool.source)))
            entries = [self._ledger.entry(batching.rows(pool, [row])) for row in rows]
        for entry in entries:
            entry.pending += 1
        return self._schedules([entry.pool for entry in entries])

    def tell(self, schedule: Schedule, measured: float | None) -> None:
        """Records a schedule's measured makespan, or None if it could not be measured."""
        value = None if measured is None else check_number("a measured makespan", measured)
        entry = self._entry(schedule.devices, schedule.source)
        measurement = Measurement([list(chain) for chain in schedule.devices], value)
        self._record(entry, measurement)
        if self._log is not None:
            measurement_log.append(self._log, measurement, schedule.source)

    def result(self) -> Result:
        """Returns the result so far: the fastest measured schedules, filled up from the model's."""
        job, entries = self._job, self._ledger.measured
        measured = [
            dataclasses.replace(schedule, measured=entry.mean)
            for schedule, entry in zip(
                self._schedules([e.pool for e in entries]), entries, strict=True
            )
        ]
        modelled = self._schedules([self._shortlist, self._rivals])
        favourite = min(modelled, key=lambda schedule: schedule.makespan)
        values = {_key(schedule): schedule for schedule in measured}
        ranked = {
            _key(s): values.get(_key(s), s)
            for s in [*measured[:1], favourite, *measured, *modelled]
        }
        candidates = sorted(
            list(ranked.values())[: self._top_k], key=lambda schedule: schedule.makespan
        )
        return Result(
            graph=job.graph,
            hardware=self._hardware,
            candidates=candidates,
            lower_bound=min(self._bound, candidates[0].makespan),  # they may differ by rounding
            measurements=list(self._measurements),
            fitted_hardware=self._learner().fitted_hardware()
            if self._is_adaptive and len(entries) > 1
            else None,
        )

    def _hedged(self, count: int) -> Pool:
        space = hypotheses.Space(self._job, self._prior)
        return hedging.hedge(
            self._job, self._method, space, self._pool, count, self._samples, self._seed
        )

    def _learner(self) -> adaptive.Adaptive:
        if self._adaptive is None:
            known = batching.concatenate([self._opening or self._shortlist, self._pool])
            space = hypotheses.Space(self._job, self._prior)
            self._adaptive = adaptive.Adaptive(
                self._job, self._method, space, self._ledger, known, self._samples, self._seed
            )
        return self._adaptive

    def _entry(self, devices: list[list[OpId]], source: str) -> Entry:
        if len(devices) != len(self._job.machine.speeds):
            raise InputError(
                f"the schedule has {len(devices)} devices, not {len(self._job.machine.speeds)}"
            )
        return self._ledger.entry(
            Pool.of(source, pools.from_chains(self._job, [devices]), np.zeros(1))
        )

    def _record(self, entry: Entry, measurement: Measurement) -> None:
        self._measurements.append(measurement)
        entry.pending = max(0, entry.pending - 1)
        if measurement.measured is None:
            entry.failed = True
        else:
            entry.values.append(measurement.measured)

    def _schedules(self, parts: list[Pool]) -> list[Schedule]:
        return pools.to_schedules(self._job, batching.concatenate(parts)) if parts else []


def _key(schedule: Schedule) -> tuple[tuple[OpId, ...], ...]:
    return tuple(map(tuple, schedule.devices))
