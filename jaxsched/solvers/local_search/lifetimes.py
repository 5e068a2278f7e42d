"""The stages of local search that see live tensors: to fit a limit, and to lower the peak."""

import itertools
import math
import time
from collections.abc import Iterator

import numpy as np

from jaxsched.problem.constraints import DEAD_END
from jaxsched.runtime import host, trees
from jaxsched.solvers import pools
from jaxsched.solvers.evaluator import building
from jaxsched.solvers.heuristics import depth_first
from jaxsched.solvers.interface import Job, Pool, Request
from jaxsched.solvers.local_search import effort, methods, stopping
from jaxsched.solvers.local_search.annealing import Annealing, Cooling
from jaxsched.solvers.local_search.interface import Found, StoppingCriterion
from jaxsched.solvers.local_search.methods import Phase
from jaxsched.solvers.local_search.running import Chains
from jaxsched.solvers.local_search.stopping import Deadline, Effort
from jaxsched.solvers.local_search.tuning import TUNING
from jaxsched.solvers.local_search.windows import Goal

SAME_MAKESPAN = 1 + 1e-10  # the host's tables and the order of a sum blur it by less
# Lowering the peak: costs far below any delay, and a toll that only breaks ties.
_TINY_CROWDING, _TINY_TOLL, _TINY_COOLING = 1e-5, 1e-7, Cooling(1e-6, 3e-8)
_CANDIDATES = 16  # of the fastest schedules, among which a start is chosen
_TIME_FOR_MEMORY = 0.5  # the share of the makespan that fitting is guessed to cost, per overflow


class PenaltyAnnealing:
    """Implements `SearchMethod`, by annealing under a price on crowding that steers itself.

    The price rises while the schedule does not fit and falls while it does, so the chain stays
    near the limit, where the best schedules are.
    """

    def __init__(self, chain: Annealing, pace: float) -> None:
        self._chain, self._pace, self._progress = chain, pace, 0.0

    @property
    def best(self) -> Found:
        return self._chain.best

    def advance(self, work: int, progress: float) -> int:
        chain, change = self._chain, self._pace * (progress - self._progress)
        price = chain.goal.crowding * math.exp(-change if chain.fits else change)
        chain.goal, self._progress = chain.goal._replace(crowding=price), progress
        if chain.outputs is not None and chain.best.cost < math.inf:
            stores, overflow = chain.outputs.stores, chain.best.cost / DEAD_END - 1
            peaks = stores["limit"] + overflow * stores["scale"] if overflow > 0 else 0
            stores["soft_limit"] = np.maximum(stores["limit"], TUNING.soft_limit_share * peaks)
        return chain.advance(work, progress)


def prepare(job: Job, start: Pool) -> None:
    """Compiles what these stages run."""
    _to_fit(job, start, 1, seed=0)[0].advance(0, 0.0)


def improve(job: Job, pool: Pool, request: Request, deadline: float) -> Iterator[Pool]:
    """Does what `effort.improve` does, under a limit on live tensors.

    A search that does not see them is far quicker, so it comes first, and goes on if that suffices.
    """
    now, blind = time.monotonic(), pools.best(job, pool, 1)
    for blind in effort.improve(job, pool, request, now + TUNING.blind_share * (deadline - now)):
        yield blind
    best = pools.best(job, blind, 1)
    is_enough = len(pools.fitting(job, best).source) > 0
    if not is_enough or deadline < math.inf:
        known, search = trees.concatenate([blind, pool]), effort.improve if is_enough else _fit
        for found in search(job, known, request, deadline):
            yield trees.concatenate([blind, found])


def _fit(job: Job, pool: Pool, request: Request, deadline: float) -> Iterator[Pool]:
    work, is_timed = _work(job, request), deadline < math.inf
    count = max(host.cores(), TUNING.chains) if is_timed else TUNING.chains
    stop: StoppingCriterion = Deadline(deadline) if is_timed else Effort(work)
    searches = _to_fit(job, _starts(job, pool, request), count, request.seed)
    enough = job.bound * SAME_MAKESPAN
    with Chains(job, searches, stop, methods.stride(job, work), enough, is_timed) as chains:
        yield from chains.watch()


def repaired(job: Job, pool: Pool, request: Request, deadline: float) -> Pool:
    """Returns `pool` and, if none of it fits, the first repairs that do.

    They start from its own nearest schedule and, only if that fails, from a frugal one.
    """
    if not job.is_beyond_masks or len(pools.fitting(job, pool).source):
        return pool
    work, own = _work(job, request), pools.penalised(job, pools.best(job, pool, _CANDIDATES))
    began = time.monotonic()
    prepare(job, own)
    deadline += time.monotonic() - began  # a time limit leaves compiling aside
    for start in (pools.best(job, own, 1), _frugal(job, request)):
        searches, stop = (
            _to_fit(job, start, TUNING.chains, request.seed),
            stopping.within(work, deadline),
        )
        with Chains(job, searches, stop, methods.stride(job, work), DEAD_END / 2) as chains:
            found = chains.finish()
        pool = trees.concatenate([pool, Pool.of("repaired", found.plans, found.makespan)])
        if found.makespan.min() < DEAD_END or time.monotonic() > deadline:
            break
    return pool


def lower_peak(job: Job, pool: Pool, request: Request, deadline: float) -> Pool:
    """Returns schedules as fast as the best of `pool`, with as low a peak as it can find."""
    tied = pools.best(job, trees.concatenate([pool, _frugal(job, request)]), _CANDIDATES)
    makespans = pools.exact_makespans(job, tied.plans)
    ceiling = makespans.min() * SAME_MAKESPAN
    tied = trees.rows(tied, makespans <= ceiling)
    plan = trees.rows(tied.plans, pools.peaks(job, tied).max(axis=1).argmin())
    goal = Goal(_TINY_TOLL, floor=ceiling, crowding=_TINY_CROWDING, ceiling=ceiling)
    tables, nothing = building.nominal(job), np.zeros(len(job.machine.speeds))
    searches = [
        PenaltyAnnealing(
            Annealing(tables, plan, goal, _TINY_COOLING, random, building.outputs(job, nothing)),
            pace=0,
        )
        for random in itertools.islice(
            methods.streams(request.seed, Phase.LIFETIMES), TUNING.chains
        )
    ]
    work = math.ceil(TUNING.removal_share * _work(job, request))
    with Chains(
        job, searches, stopping.within(work, deadline), methods.stride(job, work)
    ) as chains:
        return pools.timed(job, "refined", chains.finish().plans)


def _work(job: Job, request: Request) -> int:
    return math.ceil(TUNING.lifetimes_effort * methods.usual_work(job, request))


def _frugal(job: Job, request: Request) -> Pool:
    return depth_first.sample(job, job.nominal, request)


def _starts(job: Job, pool: Pool, request: Request) -> Pool:
    """Returns the schedule that looks fastest once it fits, and the one that is nearest to that."""
    others = trees.rows(pool, np.isin(pool.source, ["one_device", "packed"]))
    some = trees.concatenate([pools.best(job, pool, _CANDIDATES), others, _frugal(job, request)])
    makespans, penalised = (
        pools.exact_makespans(job, some.plans),
        pools.penalised(job, some).makespan,
    )
    guesses = makespans * (1 + _TIME_FOR_MEMORY * np.maximum(penalised / DEAD_END - 1, 0))
    return trees.rows(some, [guesses.argmin(), penalised.argmin()])


def _to_fit(job: Job, starts: Pool, count: int, seed: int) -> list[PenaltyAnnealing]:
    """Returns that many chains, which take the `starts` in turn."""
    tables, random = building.nominal(job), methods.streams(seed, Phase.LIFETIMES)
    goal, chains = Goal(crowding=TUNING.first_crowding), []
    for number in range(count):
        plan = trees.rows(starts.plans, number % len(starts.source))
        outputs = building.outputs(job, job.machine.memory)
        chains.append(Annealing(tables, plan, goal, TUNING.lifetimes, next(random), outputs))
    return [PenaltyAnnealing(chain, TUNING.crowding_pace) for chain in chains]
