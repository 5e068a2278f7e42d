"""Finds new schedules that are worth measuring, given the fit so far."""

import numpy as np
from numpy.random import Generator

from jaxsched.runtime import trees
from jaxsched.search import hedging
from jaxsched.search.ledger import Entry, Ledger
from jaxsched.search.noise import racing
from jaxsched.search.options import Options
from jaxsched.search.surrogate import hypotheses
from jaxsched.search.surrogate.fitting import Posterior, Surrogate
from jaxsched.search.tuning import MEASURING
from jaxsched.solvers import pools, simulation
from jaxsched.solvers.interface import Job, Pool, Request
from jaxsched.solvers.local_search import effort

_KEPT_PER_PROPOSER = 3  # at the least; for a large batch, twice its size in all
_REFINEMENT_PASSES = 8
_ARCHIVE = 96  # unmeasured schedules that stay in the running
_WARY_PROPOSERS = 4
_WARINESS = 16.0  # extra tolls range from one mean runtime per edge down by this factor
_PROBE_SPREAD = 3  # how much further out every other proposer lies, when probes are wanted


class Proposer:
    """Thompson sampling over hardware, with batches chosen by expected improvement."""

    def __init__(
        self, job: Job, options: Options, ledger: Ledger, surrogate: Surrogate, pool: Pool
    ) -> None:
        self._job, self._options, self._ledger, self._archive = job, options, ledger, pool
        self._method, self.surrogate = options.method, surrogate

    def choose(
        self, posterior: Posterior, measured: Pool, count: int, rng: Generator, probes: int = 0
    ) -> list[Entry]:
        """Returns up to `count` untried schedules. Of those, `probes` teach most about the fit."""
        if not count:
            return []
        pool = self._archive
        if self._method.steerable:
            draws = posterior.draw(MEASURING.proposers, rng)
            if probes:
                draws[1::2] += (_PROBE_SPREAD - 1) * (draws[1::2] - posterior.mean)
            pool = trees.concatenate([self._propose(draws, measured, count, rng), pool])
        pool = self._ledger.untried(pools.distinct(self._job, pool))
        if not len(pool.source):
            return []
        judges = posterior.draw(MEASURING.judges, rng)
        predicted, known = (self.surrogate.predict(p.plans, judges) for p in (pool, measured))
        if self._method.steerable:
            self._archive = trees.rows(pool, np.argsort(predicted.mean(axis=1))[:_ARCHIVE])
        chosen = racing.probes(predicted - known.mean(axis=0), probes)
        predicted += posterior.misfit * rng.normal(size=predicted.shape)
        chosen += hedging.cover(predicted, count, known.min(axis=0)).tolist()
        rows = list(dict.fromkeys(chosen))[:count]
        return [self._ledger.entry(trees.rows(pool, [row])) for row in rows]

    def _propose(self, draws: np.ndarray, measured: Pool, count: int, rng: Generator) -> Pool:
        """Samples under each of `draws`, and refines the best known schedule for each."""
        job, surrogate, seed = self._job, self.surrogate, int(rng.integers(2**32))
        variants = hypotheses.normalised(surrogate.space.costs(surrogate.hypotheses(draws)))
        samples = int(MEASURING.proposal_share * self._options.samples) // MEASURING.proposers
        keep = max(_KEPT_PER_PROPOSER, 2 * count // MEASURING.proposers)
        request = Request(max(hedging.FEWEST_SAMPLES, samples), seed, keep)
        drawn = pools.fitting(job, self._method.sample(job, variants, request))
        drawn = pools.best_per_variant(job, drawn, keep)
        if not self._method.refines:
            return drawn
        known = trees.concatenate([measured, self._archive, drawn])
        makespans = simulation.cross_makespans(job, known.plans, variants)
        tolls = surrogate.tolls(draws) * makespans.min(axis=0)[:, None]
        # The fit can only learn that traffic hurts if some proposals have less of it.
        sizes = _WARINESS ** -rng.random((_WARY_PROPOSERS, 1))
        tolls[-_WARY_PROPOSERS:] += sizes * rng.dirichlet((1, 1), _WARY_PROPOSERS)
        costs = makespans + surrogate.traffic(known.plans) @ tolls.T
        starts = trees.rows(known, costs.argmin(axis=0))._replace(
            variant=np.arange(MEASURING.proposers)
        )
        improved = effort.refine(job, variants, starts, _REFINEMENT_PASSES, seed, tolls)
        return trees.concatenate([drawn, pools.fitting(job, improved)])
