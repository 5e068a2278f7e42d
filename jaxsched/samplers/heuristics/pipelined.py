"""Starts for a pipeline's graph: the hand-made orders, and those of the planner's greedy rule."""

import contextlib
import math

import numpy as np

from jaxsched.pipelines import hand_made, on_graphs
from jaxsched.pipelines.on_graphs import Pipeline
from jaxsched.pipelines.order import Order
from jaxsched.pipelines.planning import race
from jaxsched.pipelines.planning.evolution import Evolution
from jaxsched.problem import schedule
from jaxsched.runtime import trees
from jaxsched.samplers import pools
from jaxsched.samplers.interface import Job, Pool, Request
from jaxsched.utils.errors import InputError

_SAMPLES_AT_FULL_EFFORT = 5000


def sample(
    job: Job, pipeline: Pipeline, request: Request, evolve: bool, deadline: float = math.inf
) -> list[Pool]:
    """Returns a pool for each order that suits the graph and fits."""
    orders = {"1F1B": hand_made.one_forward_one_backward(*pipeline)} | hand_made.orders(*pipeline)
    if evolve:
        orders |= _evolved(job, pipeline, request, deadline)
    found = []
    for name, order in orders.items():
        lists = on_graphs.device_lists(order, len(job.machine.speeds))
        with contextlib.suppress(InputError):
            schedule.check_fits(job.graph, job.machine, lists)
            makespan = schedule.timeline(job.graph, job.machine, lists).finish.max(keepdims=True)
            plans = pools.from_device_lists(job, [lists])
            found.append(Pool.of(name, plans, (makespan / job.units.time).astype(np.float32)))
    return found


def _evolved(job: Job, pipeline: Pipeline, request: Request, deadline: float) -> dict[str, Order]:
    costs, homes = on_graphs.stage_costs(job.graph, job.machine, pipeline), pipeline.homes
    search = Evolution(
        homes,
        job.machine.memory[: max(homes) + 1],
        lambda counts: trees.rows(costs, np.zeros(len(counts), int)),
        np.ones((1, len(homes)), int),
        np.ones((len(homes), pipeline.microbatches), bool),
        must_split=True,
        rng=np.random.default_rng(request.seed),
    )
    race.run([search], deadline, request.samples / _SAMPLES_AT_FULL_EFFORT)
    best = next(search.finalists(), None)
    return {"greedy": best[1]} if best else {}
