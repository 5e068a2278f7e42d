"""Improves a pool by local search, one chain per schedule."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxsched.core import batching, refinement, sharding, trees
from jaxsched.core.batching import Rows, Work
from jaxsched.core.kernels import Call, Kernel
from jaxsched.core.survey import Toll
from jaxsched.core.tensors import Costs, PaddedGraph, Plan, Problem
from jaxsched.samplers.interface import Job, Pool

# The chains in a call. A CPU gives each core a few; an accelerator wants its vectors full.
_CPU_CHAINS, _ACCELERATOR_CHAINS = 16, 128


class Chain(NamedTuple):
    """Where one local search starts."""

    costs: Costs
    plan: Plan
    toll: Toll
    number: Int[Array, "*chains"]


def refine(
    job: Job,
    variants: Costs,
    starts: Pool,
    rounds: int,
    seed: int,
    tolls: Float[np.ndarray, "variants 2"] | None = None,
) -> Pool:
    """Returns an equal or better schedule for each of `starts`, under its own variant.

    With `tolls`, per edge and per size, the pool's makespans include them.
    """
    chains = start_chains(variants, starts, tolls)
    cut = functools.partial(work, job.structure, chains, rounds, seed, job.mesh)
    plans, costs = trees.concatenate(batching.run(cut, most_chains(job), job.mesh))
    return Pool.of("refined", plans, costs, starts.variant)


def start_chains(
    variants: Costs, starts: Pool, tolls: Float[np.ndarray, "variants 2"] | None = None
) -> Chain:
    """Returns a chain for each of `starts`."""
    tolls = np.zeros((len(variants.runtime), 2)) if tolls is None else tolls
    toll = Toll(*tolls[starts.variant].astype(np.float32).T)
    numbers = np.arange(len(starts.variant), dtype=np.int32)
    return Chain(trees.rows(variants, starts.variant), starts.plans, toll, numbers)  # type: ignore[arg-type]


def most_chains(job: Job) -> int:
    """Returns how many chains to run at once, if they fit."""
    most = _CPU_CHAINS if sharding.is_cpu(job.mesh) else _ACCELERATOR_CHAINS
    return min(most, job.lanes * job.mesh.size)


def work(graph: PaddedGraph, chains: Chain, rounds: int, seed: int, mesh: Mesh, lanes: int) -> Work:
    """Returns the search, in calls of one size whatever the number of chains."""

    def call(rows: Rows) -> Call:
        some = trees.rows(chains, rows)
        return _refine.bind(graph, some, np.uint32(seed), np.int32(rounds), mesh=mesh)

    return Work(len(chains.number), sharding.shardable(lanes, mesh), call)


@Kernel
def _refine(
    graph: PaddedGraph, chains: Chain, seed: Int[Array, ""], rounds: Int[Array, ""], *, mesh: Mesh
) -> tuple[Plan, Float[Array, "chains"]]:
    def run(shared: tuple[PaddedGraph, Array, Array], chain: Chain) -> tuple[Plan, Array]:
        graph, seed, rounds = shared
        key = jax.random.fold_in(jax.random.key(seed), chain.number)
        found = refinement.refine(Problem(graph, chain.costs), chain.plan, chain.toll, key, rounds)
        return found.plan, found.cost

    return sharding.map_rows(run, (graph, seed, rounds), chains, mesh)
