"""Starts for a pipeline's graph: the hand-made orders, and those of the planner's greedy rule."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxsched.pipelines import hand_made, on_graphs
from jaxsched.pipelines.costs import Cuts
from jaxsched.pipelines.on_graphs import Pipeline
from jaxsched.pipelines.order import Order
from jaxsched.pipelines.planning import race
from jaxsched.pipelines.planning.evolution import Evolution, SearchSpace
from jaxsched.problem import schedule
from jaxsched.runtime import trees
from jaxsched.solvers import pools
from jaxsched.solvers.interface import Job, Pool, Request
from jaxsched.utils.errors import InputError

_SAMPLES_AT_FULL_EFFORT = 5000


def hand_made_orders(job: Job, pipeline: Pipeline) -> Iterator[Pool]:
    """Yields each hand-made order that suits the graph and fits."""
    yield from _scored(job, "1F1B", hand_made.one_forward_one_backward(*pipeline))
    for name, order in hand_made.orders(*pipeline).items():
        yield from _scored(job, name, order)


def evolved(job: Job, pipeline: Pipeline, request: Request, deadline: float) -> Iterator[Pool]:
    """Yields the best order that the greedy rule finds, if any fits."""
    costs, homes = on_graphs.stage_costs(job.graph, job.machine, pipeline), pipeline.homes
    space = SearchSpace(
        homes,
        limits=job.machine.memory[: max(homes) + 1],
        costs=lambda cuts: trees.rows(costs, np.zeros(len(cuts.counts), int)),
        may_split=np.ones((len(homes), pipeline.microbatches), bool),
        must_split=True,
        recomputable=np.zeros(len(homes), bool),
    )
    search = Evolution(space, Cuts.single([1] * len(homes)), np.random.default_rng(request.seed))
    race.run([search], deadline, request.samples / _SAMPLES_AT_FULL_EFFORT)
    for _, order in itertools.islice(search.finalists(), 1):
        yield from _scored(job, "greedy", order)


def _scored(job: Job, name: str, order: Order) -> Iterator[Pool]:
    try:
        lists = on_graphs.device_lists(order, len(job.machine.speeds))
        schedule.check_fits(job.graph, job.machine, lists)
    except InputError:
        return
    yield pools.timed(job, name, pools.from_device_lists(job, [lists]))
