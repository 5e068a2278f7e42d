"""Improves a pool by local search, one chain per schedule."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxsched.runtime import batching, buckets, sharding, trees
from jaxsched.samplers.local_search import annealing
from jaxsched.runtime.batching import Rows, Work
from jaxsched.runtime.kernels import Call, Kernel
from jaxsched.env.layouts.serial import Serial
from jaxsched.samplers.local_search.annealing import Annealing, Found
from jaxsched.env.tensors import Costs, PaddedGraph, Plan, Problem
from jaxsched.samplers.local_search.windows import Toll
from jaxsched.samplers.interface import Job, Pool

# For a search too short to recover from heat.
_BRIEF = Annealing(*np.array([0.03, 0.003, 0], np.float32))
BATCHED_CHAINS = 128  # in a call to an accelerator, which wants its vectors full


class Chain(NamedTuple):
    """Where one local search starts."""

    costs: Costs
    plan: Plan
    toll: Toll | None
    annealing: Annealing
    number: Int[Array, "*chains"]  # decides its random numbers


def refine(
    job: Job,
    variants: Costs,
    starts: Pool,
    passes: int,
    seed: int,
    tolls: Float[np.ndarray, "variants 2"] | None = None,
) -> Pool:
    """Returns an equal or better schedule for each of `starts`, under its own variant.

    With `tolls`, per edge and per size, the pool's makespans include them.
    """
    found = run(job, start_chains(variants, starts, tolls), passes, seed)
    return Pool.of("refined", found.best, np.asarray(found.cost), starts.variant)


def start_chains(
    variants: Costs, starts: Pool, tolls: Float[np.ndarray, "variants 2"] | None = None
) -> Chain:
    """Returns a chain for each of `starts`."""
    toll = None if tolls is None else Toll(*tolls[starts.variant].astype(np.float32).T)
    numbers, annealing = (
        np.arange(len(starts.variant), dtype=np.int32),
        [_BRIEF] * len(starts.variant),
    )
    costs = trees.rows(variants, starts.variant)
    return Chain(costs, starts.plans, toll, trees.stack(annealing), numbers)  # type: ignore[arg-type]


def run(job: Job, chains: Chain, passes: int, seed: int) -> Found:
    """Runs each chain for that many passes over its plan."""
    cut = functools.partial(work, *job.for_local_search, chains, passes, seed)
    return trees.concatenate(batching.run(cut, most_chains(job), job.for_local_search.mesh))


def most_chains(job: Job) -> int:
    """Returns how many chains to put in a call, if they fit. On a CPU, calls run side by side."""
    is_serial = isinstance(job.for_local_search.graph.layout, Serial)
    return 1 if is_serial else min(BATCHED_CHAINS, job.lanes * job.mesh.size)


def work(graph: PaddedGraph, mesh: Mesh, chains: Chain, passes: int, seed: int, lanes: int) -> Work:
    """Returns the search, in calls of up to `lanes` chains."""

    def call(rows: Rows) -> Call:
        some = trees.rows(chains, rows)
        return _refine.bind(graph, some, np.uint32(seed), np.int32(passes), mesh=mesh)

    count = len(chains.number)
    return Work(count, sharding.shardable(min(lanes, buckets.power_of_two(count)), mesh), call)


@Kernel
def _refine(
    graph: PaddedGraph, chains: Chain, seed: Int[Array, ""], passes: Int[Array, ""], *, mesh: Mesh
) -> Found:
    def search(shared: tuple[PaddedGraph, Array, Array], chain: Chain) -> Found:
        graph, seed, passes = shared
        problem, key = Problem(graph, chain.costs), jax.random.key(seed)
        key = jax.random.fold_in(key, chain.number)
        return annealing.refine(problem, chain.plan, chain.toll, chain.annealing, key, passes)

    if isinstance(graph.layout, Serial):
        return jax.lax.map(functools.partial(search, (graph, seed, passes)), chains)
    return sharding.map_rows(search, (graph, seed, passes), chains, mesh)


jax.export.register_namedtuple_serialization(Found, serialized_name="jaxsched.Found")
