"""Decides what to measure next, and what to return, from what has been measured so far."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsched.problem.hardware import Hardware
from jaxsched.problem.result import Estimate
from jaxsched.search.ledger import Entry, Ledger, Observations
from jaxsched.search.noise import racing
from jaxsched.search.noise.clock import Gaussian
from jaxsched.search.options import Options
from jaxsched.search.proposals import Proposer
from jaxsched.search.surrogate import fitting, hypotheses
from jaxsched.search.surrogate.fitting import Posterior
from jaxsched.search.surrogate.regression import STRONG_SHRINKAGE, WEAK_SHRINKAGE
from jaxsched.search.tuning import MEASURING
from jaxsched.solvers import pools, simulation
from jaxsched.solvers.interface import Job, Pool

_LEAST_BATCH = 3
_LEAST_BUDGET_TO_REPEAT = 10  # below it, a repeat costs more than it can tell
_RANDOM_STREAM = 2

# On a noisy target, the budget goes to a survey, then to the most promising, and last to a race.
_PROBE_SHARE = 0.7  # of the survey's new schedules
_REFERENCE_EVERY = 4  # measurements, to follow the drift
_HEATS = 3  # into which the race is cut, so that the finalists can change


class Verdict(NamedTuple):
    """What all measurements come to."""

    ranking: list[Entry]  # the one to use first
    hardware: Hardware  # that best explains them, in the target's unit
    estimate: Estimate | None  # on a noisy target


class Adaptive:
    """Fits, proposes and measures in turn.

    `baselines` are what a caller would use without measuring: the model's own best, and then
    list scheduling if the sampler draws on that.
    """

    def __init__(
        self, job: Job, options: Options, ledger: Ledger, pool: Pool, baselines: list[Entry]
    ) -> None:
        self._job, self._budget, self._ledger = job, options.budget, ledger
        self._baselines, self._favourite = list(dict.fromkeys(baselines)), baselines[0]
        self._rng = np.random.default_rng([options.seed, _RANDOM_STREAM])
        self._surrogate = fitting.Surrogate(job, hypotheses.Space(job, options.prior))
        self._proposer = Proposer(job, options, ledger, self._surrogate, pool)
        self._posterior: Posterior | None = None

    def choose(self, count: int | None, remaining: int) -> list[Entry]:
        """Returns up to `count` schedules, or else a batch that grows with the data."""
        spent, seen = self._budget - remaining, self._ledger.observations()
        size = min(count or max(_LEAST_BATCH, int(MEASURING.batch_growth * spent)), remaining)
        is_open = not seen.is_noisy or spent < MEASURING.survey_share * self._budget
        hyperprior = WEAK_SHRINKAGE if is_open else STRONG_SHRINKAGE
        self._proposer.surrogate = surrogate = self._surrogate.widened(seen)
        self._posterior = posterior = surrogate.fit(seen, self._posterior, self._rng, hyperprior)
        if posterior.belief is None:
            return self._without_noise(posterior, seen, size)
        reserve = int(MEASURING.race_share * self._budget)
        turns = range(spent, spent + min(size, remaining - reserve))
        leader = seen.entries[self._winner(posterior.belief, seen)]
        if batch := self._beside(leader, posterior, seen, turns, _PROBE_SHARE * is_open):
            return batch
        size = min(count or max(-(-reserve // _HEATS), MEASURING.finalists + 1), remaining)
        return self._race(posterior.belief, seen, size)

    def verdict(self) -> Verdict:
        """Fits anew, apart from the search's own state, so that looking changes nothing."""
        seen, rng = self._ledger.observations(), np.random.default_rng(0)
        surrogate = self._surrogate.widened(seen)
        wide = surrogate.fit(seen, None, rng, WEAK_SHRINKAGE)
        if wide.belief is None:
            return Verdict(seen.entries, self._hardware(wide, seen, seen.series.value), None)
        posterior = surrogate.fit(seen, wide, rng, STRONG_SHRINKAGE)
        belief = posterior.belief or wide.belief
        best = self._winner(belief, seen)
        ranking = [seen.entries[row] for row in dict.fromkeys([best, *np.argsort(belief.mean)])]
        (schedule,) = pools.to_schedules(self._job, ranking[0].pool)
        # An effect that was dropped may be real after all, and the intervals allow for that.
        stated = belief._replace(covariance=wide.belief.covariance)
        estimate = racing.estimate(stated, best, self._favourite_in(seen), schedule.devices)
        return Verdict(ranking, self._hardware(posterior, seen, belief.mean), estimate)

    def _without_noise(self, posterior: Posterior, seen: Observations, count: int) -> list[Entry]:
        """One early repeat shows whether the target is noisy at all."""
        is_due = self._ledger.is_noisy is None and self._budget >= _LEAST_BUDGET_TO_REPEAT
        leader = [entry for entry in seen.entries if is_due and not entry.failed][:1]
        repeats = [entry for entry in leader if not entry.pending]
        # Measuring must not end on a slower schedule than the one that needed no measuring.
        unmeasured = [self._favourite] if self._favourite.is_untried else []
        due = (repeats + unmeasured)[:count]
        proposed = self._proposer.choose(posterior, seen.pool, count - len(due), self._rng)
        return list(dict.fromkeys(proposed + due))

    def _beside(
        self, leader: Entry, posterior: Posterior, seen: Observations, turns: range, probing: float
    ) -> list[Entry]:
        """Returns new schedules with `leader` among them, so that each has it close in time."""
        is_leaders = [turn % _REFERENCE_EVERY == 0 and not leader.failed for turn in turns]
        wanted = len(turns) - sum(is_leaders)
        fresh = [entry for entry in self._baselines if entry.is_untried][:wanted]
        count = wanted - len(fresh)
        probes = int(probing * count + self._rng.random())
        fresh += self._proposer.choose(posterior, seen.pool, count, self._rng, probes)
        if wanted and not fresh:
            return []
        others = iter(dict.fromkeys(fresh))
        return list(filter(None, (leader if flag else next(others, None) for flag in is_leaders)))

    def _race(self, belief: Gaussian, seen: Observations, count: int) -> list[Entry]:
        """Returns interleaved rounds of the finalists and the baselines."""
        rows = racing.finalists(belief, _working(seen), MEASURING.finalists)
        field = dict.fromkeys([*(seen.entries[row] for row in rows), *self._baselines])
        # Whoever asks for a few at a time gets the rest of the round next.
        recent = [seen.entries[row] for row in seen.series.schedule[-len(field) :]]
        waiting = [entry for entry in field if not entry.failed]
        waiting.sort(key=lambda entry: (entry.pending + recent.count(entry), entry is recent[-1]))
        return racing.rounds(waiting, count)

    def _favourite_in(self, seen: Observations) -> int | None:
        return seen.entries.index(self._favourite) if self._favourite in seen.entries else None

    def _winner(self, belief: Gaussian, seen: Observations) -> int:
        working = (entry for entry in self._baselines if entry in seen.entries and not entry.failed)
        rows = [seen.entries.index(entry) for entry in working]
        if rows:
            return racing.winner(belief, racing.incumbent(belief, rows), _working(seen))
        return int(np.lexsort((belief.mean, ~_working(seen)))[0])

    def _hardware(
        self, posterior: Posterior, seen: Observations, log_makespans: Float[np.ndarray, "entries"]
    ) -> Hardware:
        space, hypothesis = self._surrogate.space, self._surrogate.hypotheses(posterior.mean)
        costs = space.costs(hypothesis[None])
        simulated = simulation.cross_makespans(self._job, seen.pool.plans, costs)
        scale = np.exp(np.median(log_makespans - fitting.log_time(simulated[:, 0])))
        return space.hardware(hypothesis, float(scale))


def _working(seen: Observations) -> Bool[np.ndarray, "entries"]:
    return np.array([not entry.failed for entry in seen.entries])
