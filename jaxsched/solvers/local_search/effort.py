"""The stages of local search, under a fixed effort or a time limit."""

import math
import time
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from tqdm.auto import tqdm

from jaxsched.gflownet.padded.tensors import Costs
from jaxsched.runtime import host, trees
from jaxsched.solvers import pools
from jaxsched.solvers.evaluator import building
from jaxsched.solvers.interface import Job, Pool, Request
from jaxsched.solvers.local_search import annealing, methods, stopping
from jaxsched.solvers.local_search.annealing import Annealing, Cooling
from jaxsched.solvers.local_search.interface import StoppingCriterion
from jaxsched.solvers.local_search.methods import Phase
from jaxsched.solvers.local_search.randomness import Stream
from jaxsched.solvers.local_search.running import Chains
from jaxsched.solvers.local_search.stopping import Deadline, Effort, Either
from jaxsched.solvers.local_search.tuning import TUNING
from jaxsched.solvers.local_search.windows import Goal

# Removing hand-offs: a toll far below any delay, and temperatures near that toll.
_TINY_TOLL, _TOLL_COOLING = 1e-6, Cooling(3e-7, 1e-7)
_FLOAT32_BLUR = 1 + 1e-6  # by which equal makespans may seem to differ
_STRICT_CROWDING = 100.0  # a search that starts from a schedule that fits keeps to such schedules
_KEPT = 16  # of the best schedules along the way


def prepare(job: Job, start: Pool, removes_hand_offs: bool) -> None:
    """Compiles what the job's stages will run."""
    chains = methods.for_makespan(job, start, 1, methods.streams(0, Phase.MAIN))
    for chain in chains + (_removers(job, start, 0)[:1] if removes_hand_offs else []):
        chain.advance(0, 0.0)


def early(job: Job, pool: Pool, request: Request, cores: int, deadline: float) -> Chains:
    """Returns a short search from the best of `pool`, to run while a device samples."""
    work, start = methods.usual_work(job, request), pools.best(job, pool, 1)
    random = methods.streams(request.seed, Phase.EARLY)
    if deadline == math.inf:
        return _fixed(job, start, math.ceil(TUNING.early_share * work), random)
    return _race(job, start, cores, Deadline(deadline), work, random)


def improve(job: Job, pool: Pool, request: Request, deadline: float) -> Iterator[Pool]:
    """Searches from the best of `pool`. Yields what it has found, again and again.

    It uses every core until `time.monotonic()` is `deadline` or, if that is infinite, makes a fixed
    effort.
    """
    start, random = pools.best(job, pool, 1), methods.streams(request.seed, Phase.MAIN)
    if deadline < math.inf:
        yield from _until(job, start, request, deadline)
    elif start.makespan[0] > _FLOAT32_BLUR * job.bound:
        with _fixed(job, start, methods.usual_work(job, request), random) as chains:
            yield from chains.watch()


def _until(job: Job, start: Pool, request: Request, deadline: float) -> Iterator[Pool]:
    """Yields the best schedules along the way, with a progress bar."""
    found, unit = [start], job.units.time
    began, layout = time.monotonic(), "{desc}{bar}| {elapsed}<{remaining}"
    seconds = max(deadline - began, 0)
    with tqdm(total=seconds, bar_format=layout, disable=None, leave=False) as bar:
        for best in _cycles(job, found[0], request, deadline):
            if best is not found[-1]:
                found = [*found[-_KEPT:], best]
                yield trees.concatenate(found)
            bar.set_description(f"makespan {best.makespan[0] * unit:.6g}", refresh=False)
            bar.update(min(time.monotonic() - began, seconds) - bar.n)


def remove_hand_offs(job: Job, pool: Pool, request: Request, deadline: float = math.inf) -> Pool:
    """Returns schedules as fast as the best of `pool`, with as few hand-offs as it can find.

    Every real runtime pays for a hand-off, even where the model does not.
    """
    work = math.ceil(TUNING.removal_share * methods.usual_work(job, request))
    removers = _removers(job, pools.best(job, pool, 1), request.seed)
    with Chains(
        job, removers, stopping.within(work, deadline), methods.stride(job, work), enough=0.0
    ) as chains:
        return chains.finish()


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
    random, work = (
        methods.streams(seed, Phase.VARIANTS),
        annealing.moves_per_pass(job.graph.num_ops),
    )
    searches = [
        Annealing(
            building.under(job, trees.rows(variants, variant)),
            trees.rows(starts.plans, row),
            Goal(*() if tolls is None else tolls[variant])._replace(crowding=_STRICT_CROWDING),
            TUNING.brief,
            next(random),
            methods.limited_outputs(job),
        )
        for row, variant in enumerate(starts.variant)
    ]
    if job.is_beyond_masks:
        work *= round(TUNING.lifetimes_effort)
    with Chains(job, searches, Effort(passes * work), work) as chains:
        return chains.finish()._replace(makespan=chains.costs(), variant=starts.variant)


def _cycles(job: Job, best: Pool, request: Request, deadline: float) -> Iterator[Pool]:
    """Yields the best so far, again and again. Each cycle takes all chains from it, hot to cold."""
    random, cores = methods.streams(request.seed, Phase.MAIN), max(host.cores(), TUNING.chains)
    work, now = methods.usual_work(job, request), time.monotonic()
    end = now + TUNING.first_cycle_share * (deadline - now)
    while best.makespan[0] > _FLOAT32_BLUR * job.bound and time.monotonic() < deadline:
        with _race(job, best, cores, Either(Effort(work), Deadline(end)), work, random) as chains:
            for found in chains.watch():
                if found.makespan.min() < best.makespan[0]:
                    best = trees.rows(found, [found.makespan.argmin()])
                yield best
        work, end = TUNING.longest_cycle * annealing.moves_per_pass(job.graph.num_ops), deadline


def _fixed(job: Job, start: Pool, work: int, random: Iterator[Stream]) -> Chains:
    searches = methods.for_makespan(job, start, TUNING.chains, random)
    return Chains(job, searches, Effort(work), methods.stride(job, work), _FLOAT32_BLUR * job.bound)


def _race(
    job: Job, start: Pool, count: int, stop: StoppingCriterion, work: int, random: Iterator[Stream]
) -> Chains:
    searches, enough = methods.for_makespan(job, start, count, random), _FLOAT32_BLUR * job.bound
    return Chains(job, searches, stop, methods.stride(job, work), enough, is_race=True)


def _removers(job: Job, start: Pool, seed: int) -> list[Annealing]:
    goal = Goal(_TINY_TOLL, floor=start.makespan[0] * _FLOAT32_BLUR, crowding=_STRICT_CROWDING)
    plan, random = trees.rows(start.plans, 0), methods.streams(seed, Phase.REMOVAL)
    return [
        Annealing(
            building.nominal(job),
            plan,
            goal,
            _TOLL_COOLING,
            next(random),
            methods.limited_outputs(job),
        )
        for _ in range(TUNING.chains)
    ]
