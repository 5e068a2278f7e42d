"""Decides what to measure next from what has been measured so far."""

import numpy as np

from jaxsched.core import batching
from jaxsched.problem.hardware import Hardware
from jaxsched.samplers import pools, refined
from jaxsched.samplers.interface import Job, Pool
from jaxsched.samplers.registry import Method
from jaxsched.search import fitting, hedging, hypotheses
from jaxsched.search.ledger import Entry, Ledger

FIRST_BATCH = 4
_PROPOSERS, _JUDGES = 16, 64
_KEPT_PER_PROPOSER = 3
_REFINEMENT_ROUNDS = 16
_ARCHIVE = 96
_WARINESS = 16.0  # extra tolls range from one mean runtime per edge down by this factor
_FOCUS = 0.15  # a schedule this much slower than the best, in logs, counts half in the fit
_REPEAT_SHARE = 0.2  # of the budget, kept to tell the leaders apart on a noisy target
_EXACT = 1e-6


class Adaptive:
    """Thompson sampling over hardware, with batches chosen by expected improvement."""

    def __init__(
        self,
        job: Job,
        method: Method,
        space: hypotheses.Space,
        ledger: Ledger,
        pool: Pool,
        samples: int,
        seed: int,
    ) -> None:
        self._job, self._method, self._space, self._ledger = job, method, space, ledger
        self._archive, self._samples = pool, samples
        self._rng = np.random.default_rng([seed, 2])
        self._surrogate = fitting.Surrogate(job, space)
        self._posterior: fitting.Posterior | None = None

    def choose(self, count: int | None, remaining: int, budget: int) -> list[Entry]:
        """Returns up to `count` schedules, or else a batch that grows with the data."""
        noise = self._ledger.noise()
        count = min(count or max(3, (budget - remaining) // 4), remaining)
        reserve = int(_REPEAT_SHARE * budget) if noise is not None and noise > _EXACT else 0
        if remaining <= reserve:
            return self._leaders(min(count, max(1, remaining // 3)))
        count = min(count, remaining - reserve)
        # One early repeat shows whether the target is noisy at all.
        repeats = self._leaders(1) if noise is None and budget >= 10 else []
        repeats = [entry for entry in repeats if not entry.pending]
        fresh = self._explore(count - len(repeats)) if count > len(repeats) else []
        if not fresh and not repeats and reserve:
            return self._leaders(count)
        return [*fresh, *repeats]

    def fitted_hardware(self) -> Hardware:
        """Returns the hardware that best explains all measurements, in the target's unit."""
        pool, observed, _ = self._ledger.observations()
        # Fitted apart from the search's own state, so that looking changes nothing.
        hypothesis = self._surrogate.hypotheses(self._fit(np.random.default_rng(0)).mean)
        simulated = pools.cross_makespans(
            self._job, pool.plans, self._space.costs(hypothesis[None])
        )
        scale = np.exp(np.median(observed - np.log(simulated[:, 0] + 1e-9)))
        return self._space.hardware(hypothesis, float(scale))

    def _fit(self, rng: np.random.Generator) -> fitting.Posterior:
        pool, observed, repeats = self._ledger.observations()
        weights = np.sqrt(repeats) / (1 + (observed - observed.min()) / _FOCUS)
        return self._surrogate.fit(pool.plans, observed, weights, self._posterior, rng)

    def _explore(self, count: int) -> list[Entry]:
        self._posterior = posterior = self._fit(self._rng)
        measured = self._ledger.observations()[0]
        pool = self._archive
        if self._method.steerable:
            pool = batching.concatenate([self._propose(posterior, measured, count), pool])
        pool = self._ledger.untried(pools.distinct(self._job, pool))
        if not len(pool.source):
            return []
        judges = posterior.draw(_JUDGES, self._rng)
        predicted = self._surrogate.predict(pool.plans, judges)
        if self._method.steerable:
            self._archive = batching.rows(pool, np.argsort(predicted.mean(axis=1))[:_ARCHIVE])
        predicted += posterior.misfit * self._rng.normal(size=predicted.shape)
        to_beat = self._surrogate.predict(measured.plans, judges).min(axis=0)
        chosen = hedging.cover(predicted, count, to_beat)
        return [self._ledger.entry(batching.rows(pool, [row])) for row in chosen]

    def _propose(self, posterior: fitting.Posterior, measured: Pool, count: int) -> Pool:
        """Samples under draws from the posterior, and refines the best known schedule for each."""
        job, seed = self._job, int(self._rng.integers(2**32))
        draws = posterior.draw(_PROPOSERS, self._rng)
        variants = hypotheses.normalised(self._space.costs(self._surrogate.hypotheses(draws)))
        drawn = self._method.sample(job, variants, max(8, self._samples // (4 * _PROPOSERS)), seed)
        parts = [pools.best_per_variant(job, drawn, max(_KEPT_PER_PROPOSER, count // 8))]
        if self._method.refines:
            known = batching.concatenate([measured, self._archive, *parts])
            makespans = pools.cross_makespans(job, known.plans, variants)
            tolls = self._surrogate.tolls(draws) * makespans.min(axis=0)[:, None]
            # The fit can only learn that traffic hurts if some proposals have less of it.
            wary = _PROPOSERS // 4
            tolls[-wary:] += _WARINESS ** -self._rng.random((wary, 1)) * self._rng.dirichlet(
                (1, 1), wary
            )
            costs = makespans + self._surrogate.traffic(known.plans) @ tolls.T
            starts = batching.rows(known, costs.argmin(axis=0))._replace(
                variant=np.arange(_PROPOSERS)
            )
            parts.append(refined.refine(job, variants, starts, _REFINEMENT_ROUNDS, seed, tolls))
        return batching.concatenate(parts)

    def _leaders(self, count: int) -> list[Entry]:
        """Returns the schedules that could most plausibly be the fastest, given their repeats."""
        noise = self._ledger.noise() or 0.0
        entries = [entry for entry in self._ledger.measured if not entry.failed]
        entries.sort(key=lambda e: e.mean * (1 - 0.5 * noise / np.sqrt(len(e.values) + e.pending)))
        return entries[:count]
