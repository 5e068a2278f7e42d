"""Improves a pool by local search, one chain per schedule."""

from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxsched.env.tensors import Costs, PaddedGraph, Plan, Problem
from jaxsched.runtime import batching, trees
from jaxsched.runtime.batching import Batches, Rows
from jaxsched.runtime.kernels import Call, Kernel
from jaxsched.samplers.interface import Job, Placed, Pool
from jaxsched.samplers.local_search import annealing
from jaxsched.samplers.local_search.annealing import Annealing, Found
from jaxsched.samplers.local_search.windows import Goal, Toll

# For a search too short to recover from heat.
_BRIEF = Annealing(*np.array([0.03, 0.003], np.float32))


class Chain(NamedTuple):
    """Where one local search starts."""

    costs: Costs
    plan: Plan
    goal: Goal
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
    none = np.zeros(len(starts.variant), np.float32)
    toll = Toll(*((none, none) if tolls is None else tolls[starts.variant].astype(np.float32).T))
    goal = Goal(toll, floor=none, evenness=none)  # type: ignore[arg-type]
    numbers = np.arange(len(starts.variant), dtype=np.int32)
    costs = trees.rows(variants, starts.variant)
    return Chain(costs, starts.plans, goal, trees.stack([_BRIEF] * len(numbers)), numbers)  # type: ignore[arg-type]


def run(job: Job, chains: Chain, passes: int, seed: int) -> Found:
    """Runs each chain for that many passes over its plan."""
    work = batches(job, chains, passes, seed)
    return trees.concatenate(batching.run(lambda _: work, 1, _host(job).mesh))


def batches(job: Job, chains: Chain, passes: int, seed: int) -> Batches:
    """Returns the search as a call for each chain, so that each core can run one."""
    graph, mesh = _host(job)

    def call(rows: Rows) -> Call:
        some = trees.rows(chains, rows)
        bound = _refine.bind(graph, some, np.uint32(seed), np.int32(passes), mesh=mesh)
        return bound.compiled_lightly(job.is_small)

    return Batches(len(chains.number), 1, call)


def cores(job: Job) -> int:
    """Returns how many chains run side by side."""
    return batching.threads(_host(job).mesh)


def _host(job: Job) -> Placed:
    assert job.on_host is not None, "callers skip local search without a CPU"
    return job.on_host


@Kernel
def _refine(
    graph: PaddedGraph, chains: Chain, seed: Int[Array, ""], passes: Int[Array, ""], *, mesh: Mesh
) -> Found:
    """`mesh` tells the kernel that it is for the host, even beside an accelerator."""

    def search(chain: Chain) -> Found:
        problem = Problem(graph, chain.costs)
        key = jax.random.fold_in(jax.random.key(seed), chain.number)
        return annealing.refine(problem, chain.plan, chain.goal, chain.annealing, key, passes)

    return jax.lax.map(search, chains)


jax.export.register_namedtuple_serialization(Found, serialized_name="jaxsched.Found")
