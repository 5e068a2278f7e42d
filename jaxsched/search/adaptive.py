"""Decides what to measure next from what has been measured so far."""

import numpy as np

from jaxsched.core import trees
from jaxsched.problem.hardware import Hardware
from jaxsched.samplers import pools, refined, simulation
from jaxsched.samplers.interface import Job, Pool, Request
from jaxsched.search import fitting, hedging, hypotheses
from jaxsched.search.ledger import Entry, Ledger
from jaxsched.search.options import Options

FIRST_BATCH = 4  # of hedged schedules, before there is anything to fit
_LEAST_BATCH, _BATCH_GROWTH = 3, 0.25  # a fit is dear, so each batch adds this share of the data
_PROPOSERS, _JUDGES = 16, 64  # draws from the posterior: to sample for, and to choose by
_PROPOSAL_SHARE = 0.25  # of `samples`, drawn anew for each batch
_KEPT_PER_PROPOSER = 3  # at the least; for a large batch, twice its size in all
_REFINEMENT_PASSES = 8
_ARCHIVE = 96  # unmeasured schedules that stay in the running
_WARY_PROPOSERS = 4
_WARINESS = 16.0  # extra tolls range from one mean runtime per edge down by this factor
_FOCUS = 0.15  # a schedule this much slower than the best, in logs, counts half in the fit
_REPEAT_SHARE = 0.2  # of the budget, kept to tell the leaders apart on a noisy target
_LEAST_BUDGET_TO_REPEAT = 10  # below it, a repeat costs more than it can tell
_REPEAT_ROUNDS = 3  # each takes a third of what is left, so that the leaders can change
_OPTIMISM = 0.5  # standard errors by which a schedule with few repeats is favoured
_EXACT = 1e-6  # relative noise that is only rounding
_RANDOM_STREAM = 2


class Adaptive:
    """Thompson sampling over hardware, with batches chosen by expected improvement."""

    def __init__(self, job: Job, options: Options, ledger: Ledger, pool: Pool) -> None:
        self._job, self._options, self._ledger, self._archive = job, options, ledger, pool
        self._method, self._space = options.method, hypotheses.Space(job, options.prior)
        self._rng = np.random.default_rng([options.seed, _RANDOM_STREAM])
        self._surrogate = fitting.Surrogate(job, self._space)
        self._posterior: fitting.Posterior | None = None

    def choose(self, count: int | None, remaining: int) -> list[Entry]:
        """Returns up to `count` schedules, or else a batch that grows with the data."""
        noise, budget = self._ledger.noise(), self._options.budget
        count = count or max(_LEAST_BATCH, int(_BATCH_GROWTH * (budget - remaining)))
        count = min(count, remaining)
        reserve = int(_REPEAT_SHARE * budget) if noise is not None and noise > _EXACT else 0
        if remaining <= reserve:
            return self._leaders(min(count, max(1, remaining // _REPEAT_ROUNDS)))
        count = min(count, remaining - reserve)
        # One early repeat shows whether the target is noisy at all.
        repeats = self._leaders(1) if noise is None and budget >= _LEAST_BUDGET_TO_REPEAT else []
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
        simulated = simulation.cross_makespans(
            self._job, pool.plans, self._space.costs(hypothesis[None])
        )
        scale = np.exp(np.median(observed - fitting.log_time(simulated[:, 0])))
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
            pool = trees.concatenate([self._propose(posterior, measured, count), pool])
        pool = self._ledger.untried(pools.distinct(self._job, pool))
        if not len(pool.source):
            return []
        judges = posterior.draw(_JUDGES, self._rng)
        predicted = self._surrogate.predict(pool.plans, judges)
        if self._method.steerable:
            self._archive = trees.rows(pool, np.argsort(predicted.mean(axis=1))[:_ARCHIVE])
        predicted += posterior.misfit * self._rng.normal(size=predicted.shape)
        to_beat = self._surrogate.predict(measured.plans, judges).min(axis=0)
        chosen = hedging.cover(predicted, count, to_beat)
        return [self._ledger.entry(trees.rows(pool, [row])) for row in chosen]

    def _propose(self, posterior: fitting.Posterior, measured: Pool, count: int) -> Pool:
        """Samples under draws from the posterior, and refines the best known schedule for each."""
        job, seed = self._job, int(self._rng.integers(2**32))
        draws = posterior.draw(_PROPOSERS, self._rng)
        variants = hypotheses.normalised(self._space.costs(self._surrogate.hypotheses(draws)))
        samples = int(_PROPOSAL_SHARE * self._options.samples) // _PROPOSERS
        keep = max(_KEPT_PER_PROPOSER, 2 * count // _PROPOSERS)
        request = Request(max(hedging.FEWEST_SAMPLES, samples), seed, keep)
        drawn = pools.fitting(job, self._method.sample(job, variants, request))
        drawn = pools.best_per_variant(job, drawn, keep)
        if not self._method.refines:
            return drawn
        known = trees.concatenate([measured, self._archive, drawn])
        makespans = simulation.cross_makespans(job, known.plans, variants)
        tolls = self._surrogate.tolls(draws) * makespans.min(axis=0)[:, None]
        # The fit can only learn that traffic hurts if some proposals have less of it.
        sizes = _WARINESS ** -self._rng.random((_WARY_PROPOSERS, 1))
        tolls[-_WARY_PROPOSERS:] += sizes * self._rng.dirichlet((1, 1), _WARY_PROPOSERS)
        costs = makespans + self._surrogate.traffic(known.plans) @ tolls.T
        starts = trees.rows(known, costs.argmin(axis=0))._replace(variant=np.arange(_PROPOSERS))
        improved = refined.refine(job, variants, starts, _REFINEMENT_PASSES, seed, tolls)
        return trees.concatenate([drawn, pools.fitting(job, improved)])

    def _leaders(self, count: int) -> list[Entry]:
        """Returns the schedules that could most plausibly be the fastest, given their repeats."""
        noise = self._ledger.noise() or 0.0
        entries = [entry for entry in self._ledger.measured if not entry.failed]
        entries.sort(
            key=lambda e: e.mean * (1 - _OPTIMISM * noise / np.sqrt(len(e.values) + e.pending))
        )
        return entries[:count]
