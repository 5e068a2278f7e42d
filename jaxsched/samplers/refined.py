"""Improves a pool by local search, one chain per schedule."""

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsched.core import batching, refinement
from jaxsched.core.kernels import Kernel
from jaxsched.core.padding import Costs, PaddedGraph, Problem
from jaxsched.core.simulator import Plan
from jaxsched.samplers.interface import Job, Pool

_CHAINS_AT_ONCE = 16


def refine(
    job: Job,
    variants: Costs,
    starts: Pool,
    rounds: int,
    seed: int,
    tolls: Float[np.ndarray, "variants 2"] | None = None,
) -> Pool:
    """Returns an equal or better schedule for each of `starts`, under its own variant.

    With `tolls`, as in `core.refinement`, the pool's makespans include them.
    """
    tolls = np.zeros((len(variants.runtime), 2)) if tolls is None else tolls
    chains = (
        batching.rows(variants, starts.variant),
        starts.plans,
        tolls[starts.variant].astype(np.float32),
        np.arange(len(starts.variant)),
    )
    size = _CHAINS_AT_ONCE if jax.default_backend() == "cpu" else 256
    plans, makespan = batching.in_pieces(
        lambda piece: _refine(job.problem.graph, *piece, np.uint32(seed), np.int32(rounds)),
        chains,
        min(size, job.lanes),
    )
    return Pool.of("refined", plans, makespan, starts.variant)


@Kernel
def _refine(
    graph: PaddedGraph,
    costs: Costs,
    plans: Plan,
    tolls: Float[Array, "chains 2"],
    chains: Int[Array, "chains"],
    seed: Int[Array, ""],
    rounds: Int[Array, ""],
) -> tuple[Plan, Float[Array, "chains"]]:
    def chain(
        costs: Costs, plan: Plan, toll: Float[Array, "2"], number: Int[Array, ""]
    ) -> tuple[Plan, Array]:
        key = jax.random.fold_in(jax.random.key(seed), number)
        return refinement.refine(Problem(graph, costs), plan, toll, key, rounds)

    return jax.vmap(chain)(costs, plans, tolls, chains)
