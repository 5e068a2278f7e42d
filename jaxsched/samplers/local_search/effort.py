"""Decides how local search spends a fixed effort, or a time limit."""

import itertools
import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from jaxsched.runtime import trees
from jaxsched.samplers import pools
from jaxsched.samplers.interface import Job, Pool, Request
from jaxsched.samplers.local_search import annealing, refining
from jaxsched.samplers.local_search.annealing import WINDOW, Annealing, Found


class _Tuning(NamedTuple):
    """See `Annealing` and `Goal`."""

    hot: float
    cold: float
    evenness: float = 0


# Chains take these in turn: one that can leave its start behind, and one that only polishes it.
_WITH_TRANSFERS = (_Tuning(0.1, 0.003), _Tuning(0.04, 0.003))
_FREE_TRANSFERS = (_Tuning(0.1, 0.003), _Tuning(0.02, 0.003, 0.3))
_CONFINED = (_Tuning(0.1, 0.01), _Tuning(0.06, 0.01))
_PIPELINED = (_Tuning(0.2, 0.01, 4), _Tuning(0.01, 0.002))

# Removing hand-offs: a toll far below any delay, and temperatures in units of that toll.
_TINY_TOLL, _TOLL_HEAT = 1e-6, (0.3, 0.1)
_FLOAT32_BLUR = 1 + 1e-6  # by which equal makespans may seem to differ
_REMOVAL_SHARE = 0.2  # of the effort

_MOVES_PER_SAMPLE = 0.6  # for each op, in each of two chains. More and shorter ones do worse.
_CONFINED_EFFORT = 3  # where few moves are open, fewer of them help
_ONE_WINDOW_OPS = 40  # a graph that fits in one window gets the moves of this many ops
_KEPT = 16  # of the best schedules along the way
_LONGEST_CYCLE = 10_000  # passes from hot to cold; with more time, it starts again from the best
_SLICE_SECONDS, _FEWEST_SLICES = 0.1, 20  # between looks at the clock
_OPS_PER_SLICE = 2**16  # passes x ops, where there is no clock: Ctrl-C waits for no more
_FIRST_SHARE = 0.25  # of a time limit


def improve(job: Job, pool: Pool, request: Request) -> Iterator[Pool]:
    """Searches from the best of `pool` with a fixed effort. Yields what it has, again and again."""
    start = pools.best(job, pool, 1)
    if start.makespan[0] > _FLOAT32_BLUR * job.bound:
        yield from _cool(job, _chains(job, start, 2), _passes(job, request), request)


def improve_until(job: Job, pool: Pool, request: Request, deadline: float) -> Iterator[Pool]:
    """The same until `time.monotonic()` is `deadline`, on every core. The best comes last."""
    found, unit = [pools.best(job, pool, 1)], job.units.time
    began, layout = time.monotonic(), "{desc}{bar}| {elapsed}<{remaining}"
    seconds = max(deadline - began, 0)
    with tqdm(total=seconds, bar_format=layout, disable=None, leave=False) as bar:
        for best in _improvements(job, found[0], request, deadline):
            if best is not found[-1]:
                found = [*found[-_KEPT:], best]
                yield trees.concatenate(found)
            bar.set_description(f"makespan {best.makespan[0] * unit:.6g}", refresh=False)
            bar.update(min(time.monotonic() - began, seconds) - bar.n)


def remove_hand_offs(job: Job, pool: Pool, request: Request, deadline: float = math.inf) -> Pool:
    """Returns schedules as fast as the best of `pool`, with as few hand-offs as it can find.

    Every real runtime pays for a hand-off, even where the model does not.
    """
    start = trees.rows(pools.best(job, pool, 1), [0, 0])
    chains = refining.start_chains(job.nominal, start, np.array([[_TINY_TOLL, 0]]))
    floor: Any = np.float32(start.makespan * _FLOAT32_BLUR)
    heat = Annealing(*np.full((2, 2), _TINY_TOLL * np.array(_TOLL_HEAT), np.float32).T)
    chains = chains._replace(goal=chains.goal._replace(floor=floor), annealing=heat)
    passes = math.ceil(_REMOVAL_SHARE * _passes(job, request))
    slices = 1 if deadline == math.inf else _FEWEST_SLICES
    for found in _cool(job, chains, passes, request, slices):
        if time.monotonic() >= deadline:
            return found
    return found


def _cool(
    job: Job, chains: refining.Chain, passes: int, request: Request, slices: int = 1
) -> Iterator[Pool]:
    """Yields each chain's best so far, after each of at least that many `slices` of `passes`."""
    (hot, cold), best = map(np.asarray, chains.annealing), None
    slices = min(max(slices, math.ceil(passes * job.graph.num_ops / _OPS_PER_SLICE)), passes)
    cuts, seeds = np.linspace(0, passes, slices + 1).astype(int).tolist(), _seeds(request)
    for first, end in itertools.pairwise(cuts):
        heat = Annealing(*(hot * (cold / hot) ** (done / passes) for done in (first, end)))
        found = refining.run(job, chains._replace(annealing=heat), end - first, next(seeds))
        chains, best = chains._replace(plan=found.last), _better(best or found, found)
        yield Pool.of("refined", best.best, np.asarray(best.makespan))


def _better(old: Found, new: Found) -> Found:
    """Returns the cheaper of the two for each chain."""
    count = len(old.cost)
    return trees.rows(
        trees.concatenate([old, new]), np.arange(count) + count * (new.cost < old.cost)
    )


def _improvements(job: Job, best: Pool, request: Request, deadline: float) -> Iterator[Pool]:
    """Yields the best so far after each slice of time, until `deadline` or the lower bound."""
    # A short first cycle makes sure that stopping early still gains something.
    passes, seeds, bound = _passes(job, request), _seeds(request), _FLOAT32_BLUR * job.bound
    while best.makespan[0] > bound and time.monotonic() < deadline:
        for latest in _cycle(job, best, passes, deadline, seeds):
            best = latest if latest.makespan[0] < best.makespan[0] else best
            yield best
            if best.makespan[0] <= bound:
                return
        passes = _LONGEST_CYCLE


def _cycle(
    job: Job, start: Pool, passes: int, deadline: float, seeds: Iterator[int]
) -> Iterator[Pool]:
    """Cools a chain on each core, over `passes` or until `deadline`. Yields each slice's best."""
    chains = _chains(job, start, max(refining.cores(job), 2))
    hot, cold = map(np.asarray, chains.annealing)
    began, done, share, step = time.monotonic(), 0, 0.0, 1
    while share < 1:
        ends = (hot * (cold / hot) ** min(at, 1) for at in (share, share + step / passes))
        chains = chains._replace(annealing=Annealing(next(ends), next(ends)))
        found = refining.run(job, chains, step, next(seeds))
        latest = Pool.of("refined", found.best, np.asarray(found.makespan))
        yield trees.rows(latest, [latest.makespan.argmin()])
        chains, done = chains._replace(plan=found.last), done + step
        elapsed = time.monotonic() - began
        if done > step and passes < _LONGEST_CYCLE:
            # A first cycle that would leave too little time for a second takes all of it.
            is_dear = elapsed * passes / done > _FIRST_SHARE * (deadline - began)
            passes = _LONGEST_CYCLE if is_dear else passes
        share = max(done / passes, elapsed / max(deadline - began, elapsed))
        seconds = min(_SLICE_SECONDS, (deadline - began) / _FEWEST_SLICES)
        step = int(np.clip(seconds * done / elapsed, 1, max(passes // _FEWEST_SLICES, 1)))


def _chains(job: Job, start: Pool, count: int) -> refining.Chain:
    settings: Any = np.resize(np.array(_tunings(job), np.float32), (count, len(_Tuning._fields)))
    hot, cold, evenness = settings.T
    chains = refining.start_chains(job.nominal, trees.rows(start, np.zeros(count, int)))
    goal = chains.goal._replace(evenness=evenness)
    return chains._replace(annealing=Annealing(hot, cold), goal=goal)


def _tunings(job: Job) -> tuple[_Tuning, ...]:
    costs = job.problem.costs
    if job.frees_memory:
        return _PIPELINED
    if job.problem.graph.device_runtimes is not None:
        return _CONFINED
    is_dear = job.machine.overhead or costs.latency.any() or costs.time_per_size.any()
    return _WITH_TRANSFERS if is_dear else _FREE_TRANSFERS


def _passes(job: Job, request: Request) -> int:
    ops = job.graph.num_ops
    moves = request.samples * _MOVES_PER_SAMPLE * (ops if ops > WINDOW else _ONE_WINDOW_OPS)
    effort = 1 if job.problem.graph.device_runtimes is None else _CONFINED_EFFORT
    return max(round(effort * moves / annealing.moves_per_pass(ops)), 1)


def _seeds(request: Request) -> Iterator[int]:
    rng = np.random.default_rng(request.seed)
    return (int(rng.integers(2**32)) for _ in itertools.count())
