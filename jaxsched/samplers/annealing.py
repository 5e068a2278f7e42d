"""Decides how local search spends a fixed effort, or a time limit."""

import itertools
import time
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from tqdm.auto import tqdm

from jaxsched.core import batching, padding, refinement, trees
from jaxsched.core.refinement import Annealing
from jaxsched.samplers import pools, refined
from jaxsched.samplers.interface import Job, Pool, Request, Stopped

# Chains take these in turn: one that can leave its start behind, and one that only polishes it.
_FREE = (Annealing(0.1, 0.003, 0), Annealing(0.04, 0.003, 0))
_CONFINED = (Annealing(0.1, 0.01, 0), Annealing(0.06, 0.01, 0))
_PIPELINED = (Annealing(0.2, 0.01, 4), Annealing(0.01, 0.002, 0))

STARTS = 16  # the most schedules that chains start from
_MOVES_PER_SAMPLE = 1.2  # for each op, over all chains
_CONFINED_EFFORT = 3  # where few moves are open, fewer of them help
_FEWEST_OPS = 80  # a smaller graph gets as many moves, and spends them on more chains
_MOVES_PER_CHAIN = 300  # for each op, at the least, before there are more than two chains
_LONGEST_CYCLE = 10_000  # passes from hot to cold; with more time, it starts again from the best
_SLICE_SECONDS = 0.1  # between looks at the clock
_AT_BOUND = 1 + 1e-6


def improve(job: Job, pool: Pool, request: Request) -> Pool:
    """Returns schedules that local search finds from the best of `pool`, with a fixed effort."""
    ops = job.graph.num_ops
    moves = request.samples * _MOVES_PER_SAMPLE * max(ops, _FEWEST_OPS) / ops
    moves *= 1 if job.problem.graph.suitability is None else _CONFINED_EFFORT
    count = (
        2 * int(np.clip(moves // (2 * _MOVES_PER_CHAIN), 1, STARTS)) if ops <= _FEWEST_OPS else 2
    )
    starts = pools.best(job, pool, count // 2)  # each gets both kinds of chain
    if starts.makespan[0] <= _AT_BOUND * job.bound:
        return trees.rows(starts, slice(0))
    chains = _chains(job, trees.rows(starts, np.arange(count) // 2 % len(starts.source)))
    passes = max(round(moves / count / refinement.MOVES_PER_OP), 1)
    found = refined.run(job, chains, passes, request.seed)
    return Pool.of("refined", found.best, np.asarray(found.cost))


def improve_until(job: Job, pool: Pool, request: Request, deadline: float) -> Pool:
    """The same until `time.monotonic()` is `deadline`, on every core.

    Raises:
      Stopped: Ctrl-C arrived. It holds `pool` and what was found.
    """
    found, bound, unit = (
        [pools.best(job, pool, 1)],
        _AT_BOUND * job.bound,
        padding.units(job.graph, job.machine),
    )
    began, layout = time.monotonic(), "{desc}{bar}| {elapsed}<{remaining}"
    # A short first cycle makes sure that stopping early still gains something.
    first = round(request.samples * _MOVES_PER_SAMPLE / 2 / refinement.MOVES_PER_OP)
    lengths, seeds = (
        itertools.chain([max(first, 1)], itertools.repeat(_LONGEST_CYCLE)),
        _seeds(request),
    )
    bar = tqdm(total=max(deadline - began, 0), bar_format=layout, disable=None, leave=False)
    try:
        with bar:
            while found[-1].makespan[0] > bound and time.monotonic() < deadline:
                for latest in _cycle(job, found[-1], next(lengths), deadline, seeds):
                    if latest.makespan[0] < found[-1].makespan[0]:
                        found = [*found[-STARTS:], latest]
                    best = found[-1].makespan[0]
                    bar.set_description(f"makespan {best * unit.time:.6g}", refresh=False)
                    bar.update(min(time.monotonic() - began, bar.total or 0) - bar.n)
                    if best <= bound:
                        break
    except KeyboardInterrupt:
        raise Stopped(trees.concatenate([pool, *found])) from None
    return trees.concatenate(found)


def _cycle(
    job: Job, start: Pool, passes: int, deadline: float, seeds: Iterator[int]
) -> Iterator[Pool]:
    """Cools a chain on each core, over `passes` or until `deadline`. Yields each slice's best."""
    cores = batching.threads(job.for_local_search.mesh)
    chains = _chains(job, trees.rows(start, np.zeros(cores, int)))
    plan, began, done, share, step = chains.annealing, time.monotonic(), 0, 0.0, 1

    def heat(share: float) -> Float[np.ndarray, "chains"]:
        return np.float32(plan.hot * (plan.cold / plan.hot) ** min(share, 1))  # type: ignore[return-value]

    while share < 1:
        annealing = plan._replace(hot=heat(share), cold=heat(share + step / passes))  # type: ignore[arg-type]
        found = refined.run(job, chains._replace(annealing=annealing), step, next(seeds))
        chains, done, elapsed = (
            chains._replace(plan=found.last),
            done + step,
            time.monotonic() - began,
        )
        yield trees.rows(
            Pool.of("refined", found.best, np.asarray(found.cost)), [found.cost.argmin()]
        )
        share = max(done / passes, elapsed / max(deadline - began, elapsed))
        seconds = min(_SLICE_SECONDS, (deadline - began) / 20)
        step = int(np.clip(seconds * done / elapsed, 1, max(passes // 20, 1)))


def _chains(job: Job, starts: Pool) -> refined.Chain:
    kinds = _FREE if job.problem.graph.suitability is None else _CONFINED
    kinds = _PIPELINED if job.frees_memory else kinds
    settings = np.float32(kinds)[np.arange(len(starts.source)) % len(kinds)]  # type: ignore[arg-type, index]
    return refined.start_chains(job.nominal, starts)._replace(annealing=Annealing(*settings.T))


def _seeds(request: Request) -> Iterator[int]:
    rng = np.random.default_rng(request.seed)
    return (int(rng.integers(2**32)) for _ in itertools.count())
