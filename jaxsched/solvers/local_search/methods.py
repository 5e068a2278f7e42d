"""Picks the methods of local search that suit a problem, and how much work they get."""

import enum
from collections.abc import Iterator

import numpy as np

from jaxsched.runtime import trees
from jaxsched.solvers.evaluator import building
from jaxsched.solvers.evaluator.live_tensors import Outputs
from jaxsched.solvers.interface import Job, Pool, Request
from jaxsched.solvers.local_search import randomness
from jaxsched.solvers.local_search.annealing import Annealing
from jaxsched.solvers.local_search.interface import SearchMethod
from jaxsched.solvers.local_search.randomness import Stream
from jaxsched.solvers.local_search.tabu import TabuSearch
from jaxsched.solvers.local_search.tuning import TUNING, Temper
from jaxsched.solvers.local_search.windows import Goal

_FEWEST_STRIDES = 32  # in a search, each at its own temperature
_LONGEST_STRIDE = 2**14  # some milliseconds, between looks at the clock


class Phase(enum.IntEnum):
    """Each has random numbers of its own."""

    EARLY, MAIN, REMOVAL, VARIANTS, LIFETIMES = range(5)


def for_makespan(job: Job, start: Pool, count: int, random: Iterator[Stream]) -> list[SearchMethod]:
    """Returns that many chains that shorten the first schedule of `start`."""
    costs, plan = building.nominal(job), trees.rows(start.plans, 0)
    if is_shop(job):
        tenures = (TUNING.tenures * count)[:count]
        return [TabuSearch(costs, plan, tenure, next(random)) for tenure in tenures]
    return [
        Annealing(costs, plan, Goal(evenness=temper.evenness), temper.cooling, next(random))
        for temper in (_tempers(job) * count)[:count]
    ]


def limited_outputs(job: Job) -> Outputs | None:
    """Returns what a chain needs to see lifetimes, if they have a limit."""
    is_limited = job.is_beyond_masks
    return building.outputs(job, job.machine.memory) if is_limited else None


def is_shop(job: Job) -> bool:
    """Whether it suits tabu search: ops compete for their few devices, and nothing else counts."""
    graph, choices = job.problem.graph, building.nominal(job).ops["choices"]
    is_plain = graph.memory is None and not _has_transfers(job)
    is_confined = (choices < len(job.machine.speeds)).mean() > 0.5
    return bool(is_plain and is_confined and job.graph.num_ops <= TUNING.most_tabu_ops)


def usual_work(job: Job, request: Request) -> int:
    """Returns the work of each chain where there is no time limit."""
    effort = 1 if job.problem.graph.device_runtimes is None else TUNING.confined_effort
    ops = max(job.graph.num_ops, TUNING.fewest_ops)
    return max(round(effort * request.samples * TUNING.work_per_sample * ops), 1)


def stride(job: Job, work: int) -> int:
    """Returns how much of `work` to do in one call. Each call also runs the whole schedule once."""
    longest = max(_LONGEST_STRIDE, job.graph.num_ops)
    return int(np.clip(work // _FEWEST_STRIDES, 1, longest))


def streams(seed: int, stage: Phase) -> Iterator[Stream]:
    """Yields the random numbers of one chain after another."""
    for number in range(2**32):
        yield randomness.stream(seed, stage, number)


def _tempers(job: Job) -> tuple[Temper, ...]:
    if job.frees_memory:
        return TUNING.pipelined
    if job.problem.graph.device_runtimes is not None:
        return TUNING.confined
    if not _has_transfers(job):
        return TUNING.free_transfers
    is_long = job.graph.num_ops > TUNING.long_ops
    return TUNING.long_with_transfers if is_long else TUNING.with_transfers


def _has_transfers(job: Job) -> bool:
    costs = job.problem.costs
    return bool(job.machine.overhead or costs.latency.any() or costs.time_per_size.any())
