"""Chooses one batch of schedules that is good wherever in the prior the hardware lies."""

import numpy as np
from jaxtyping import Float

from jaxsched.core import batching
from jaxsched.samplers import pools
from jaxsched.samplers.interface import Job, Pool
from jaxsched.samplers.registry import Method
from jaxsched.search import hypotheses

_JUDGES = 512  # fresh draws, so that no schedule is judged by the draw that it was made for
_KEPT_PER_DRAW = 3


def hedge(
    job: Job,
    method: Method,
    space: hypotheses.Space,
    pool: Pool,
    count: int,
    samples: int,
    seed: int,
) -> Pool:
    """Returns `count` schedules, the most useful first. The best of `pool` always leads."""
    rng = np.random.default_rng([seed, 1])
    parts = [pools.best(job, pool, max(count, 32))]
    if method.steerable:
        # Each draw costs an encoding, which is quadratic in the graph's size.
        draws = int(np.clip(2**23 // len(job.problem.costs.runtime) ** 2, 16, 128))
        variants = hypotheses.normalised(space.costs(space.draw(draws, rng)))
        drawn = method.sample(job, variants, max(8, samples // draws), seed)
        parts.append(pools.best_per_variant(job, drawn, max(_KEPT_PER_DRAW, count // draws)))
    pool = pools.distinct(job, batching.concatenate(parts))
    makespans = pools.cross_makespans(job, pool.plans, space.costs(space.draw(_JUDGES, rng))) + 1e-9
    regret = makespans / makespans.min(axis=0)
    chosen = [0, *(1 + row for row in cover(regret[1:], count - 1, regret[0]))]
    return batching.rows(pool, chosen)


def cover(
    costs: Float[np.ndarray, "schedules draws"], count: int, to_beat: Float[np.ndarray, "draws"]
) -> list[int]:
    """Greedily picks the rows that most lower the mean over draws of the best cost so far.

    That mean is supermodular, so greed gets at least 1 - 1/e of the best possible gain.
    """
    chosen: list[int] = []
    tie_break = 1e-6 * costs.mean(axis=1)  # once nothing helps, take what is good on average
    for _ in range(min(count, len(costs))):
        expected = np.minimum(costs, to_beat).mean(axis=1) + tie_break
        expected[chosen] = np.inf
        chosen.append(int(expected.argmin()))
        to_beat = np.minimum(to_beat, costs[chosen[-1]])
    return chosen
