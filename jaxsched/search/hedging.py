"""Chooses one batch of schedules that is good wherever in the prior the hardware lies."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from jaxsched.runtime import buckets, sharding, trees
from jaxsched.runtime.batching import Rows
from jaxsched.runtime.kernels import Kernel
from jaxsched.search.options import Options
from jaxsched.search.surrogate import hypotheses
from jaxsched.search.tuning import MEASURING
from jaxsched.solvers import pools, simulation
from jaxsched.solvers.interface import Job, Pool, Request

FEWEST_SAMPLES = 8  # for one draw of the hardware; fewer would not be worth its encoding
_KEPT_PER_DRAW, _KEPT_FOR_THE_MODEL = 3, 32
# Each draw costs an encoding, which is quadratic in the graph's size.
_ENCODED_PAIRS, _FEWEST_DRAWS, _MOST_DRAWS = 2**23, 16, 64
_FEWEST_ROWS = 512  # most choices are among fewer, and so share a compilation
_TIE_BREAK = 1e-6  # once nothing helps, take what is good on average
_SHORTEST = 1e-9  # a graph may take no time at all
_RANDOM_STREAM = 1


def hedge(job: Job, options: Options, pool: Pool, count: int) -> Pool:
    """Returns `count` schedules, the most useful first. The best of `pool` always leads."""
    rng = np.random.default_rng([options.seed, _RANDOM_STREAM])
    space = hypotheses.Space(job, options.prior)
    parts = [pools.best(job, pool, max(count, _KEPT_FOR_THE_MODEL))]
    if options.method.steerable:
        draws = int(
            np.clip(_ENCODED_PAIRS // job.problem.shape[0] ** 2, _FEWEST_DRAWS, _MOST_DRAWS)
        )
        variants = hypotheses.normalised(space.costs(space.draw(draws, rng)))
        keep = max(_KEPT_PER_DRAW, count // draws)
        request = Request(max(FEWEST_SAMPLES, options.samples // draws), options.seed, keep)
        drawn = pools.fitting(job, options.method.sample(job, variants, request))
        parts.append(pools.best_per_variant(job, drawn, keep))
    pool = pools.distinct(job, trees.concatenate(parts))
    total = len(pool.source)
    tiles = simulation.tiles(
        job, pool.plans, space.costs(space.draw(MEASURING.hedging_judges, rng))
    )
    for column in tiles:  # repeating a tile costs nothing, and keeps to a few shapes
        column += column[-1:] * (_bucket(total) // len(column[0]) - len(column))
    others = min(count, total) - 1
    chosen = _least_regret(tiles, np.int32(total), np.int32(others), mesh=job.mesh)
    return trees.rows(pool, [0, *np.asarray(chosen)[:others]])


def cover(
    costs: Float[np.ndarray, "schedules draws"], count: int, to_beat: Float[np.ndarray, "draws"]
) -> Rows:
    """Greedily picks the rows that most lower the mean over draws of the best cost so far.

    That mean is supermodular, so greed gets at least 1 - 1/e of the best possible gain.
    """
    count, rows = min(count, len(costs)), np.arange(_bucket(len(costs)))
    padded = costs[np.minimum(rows, len(costs) - 1)].astype(np.float32)
    given = padded, rows < len(costs), np.int32(count), to_beat.astype(np.float32)
    return np.asarray(_cover_kernel(*given, mesh=sharding.local_mesh()))[:count]


def _bucket(rows: int) -> int:
    return max(_FEWEST_ROWS, buckets.power_of_two(rows))


@Kernel
def _least_regret(
    tiles: simulation.Tiles, total: Int[Array, ""], count: Int[Array, ""], *, mesh: Mesh
) -> Int[Array, "rows"]:
    """Returns, in its first `count` entries, the rows that best complement row 0."""
    makespans = jnp.hstack([jnp.vstack(column) for column in tiles]) + _SHORTEST
    regret, rows = makespans / makespans.min(axis=0), jnp.arange(len(makespans))
    return _cover(regret, (rows > 0) & (rows < total), count, regret[0], mesh=mesh)


def _cover(
    costs: Float[Array, "rows draws"],
    eligible: Bool[Array, "rows"],
    count: Int[Array, ""],
    to_beat: Float[Array, "draws"],
    *,
    mesh: Mesh,
) -> Int[Array, "rows"]:
    tie_break = _TIE_BREAK * costs.mean(axis=1)

    def pick(turn: Int[Array, ""], carry: tuple[Array, ...]) -> tuple[Array, ...]:
        chosen, eligible, to_beat = carry
        gain = jnp.maximum(to_beat - costs, 0).mean(axis=1) - tie_break
        row = jnp.argmax(jnp.where(eligible, gain, -jnp.inf))
        return (
            chosen.at[turn].set(row),
            eligible.at[row].set(False),
            jnp.minimum(to_beat, costs[row]),
        )

    return lax.fori_loop(0, count, pick, (jnp.zeros(len(costs), jnp.int32), eligible, to_beat))[0]


_cover_kernel = Kernel(_cover)
