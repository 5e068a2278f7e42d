"""Runs each method on one reference case, and returns its seconds and makespan."""

import time
from typing import Any

import numpy as np

import jaxsched
from experiments.harness.curves import Point
from experiments.harness.reference import Case
from experiments.peers import annealer, saga_schedulers, tabu
from jaxsched.solvers import pools
from jaxsched.solvers.cpsat import solver as cpsat
from jaxsched.solvers.interface import Job, Request

_SAGA_PATIENCE = 20  # seconds
_LONGEST_WARM_UP = 10.0  # seconds. Up to this, a longer limit draws a shop in wider batches.
_compiled: set[tuple] = set()


def ours(case: Case, **options: Any) -> Point:
    """Returns the outcome of `jaxsched.schedule`."""

    def solve(**changes: Any) -> float:
        given: dict[str, Any] = options | changes | {"hardware": case.hardware, "top_k": 1}
        return jaxsched.schedule(case.graph, case.num_devices, **given).best.makespan

    limit = options.get("time_limit")
    kind = case.name, case.hardware, case.num_devices, options["sampler"], limit
    if kind not in _compiled:
        solve(time_limit=limit and min(limit, _LONGEST_WARM_UP))
        _compiled.add(kind)
    began = time.perf_counter()
    makespan = solve()
    return Point(time.perf_counter() - began, makespan)


def annealing(case: Case, seconds: float, seed: int, hot: float) -> Point:
    """It starts from HEFT, whose time is not counted."""
    cooling = annealer.Cooling(hot, hot / 20)
    found = annealer.anneal(case.graph, case.machine, _heft(case), seconds, cooling, seed)
    return Point(seconds, found)


def tabu_search(case: Case, seconds: float, seed: int, tenure: float) -> Point:
    """So does this."""
    best = tabu.search(case.graph, case.machine, _heft(case), seconds, int(tenure), seed)
    return Point(seconds, case.measure(best))


def cp_sat(case: Case, seconds: float, seed: int) -> Point:
    """All eight workers run freely. Building the model and its first schedule counts too."""
    job = Job(case.graph, case.machine, time_limit=seconds)
    solver = cpsat.repeatable_solver(job, seed)
    solver.parameters.interleave_search = False
    pool = cpsat.search(solver, job, job.nominal, Request(1, seed))
    return Point(seconds, pools.to_schedules(job, pools.best(job, pool, 1))[0].makespan)


def best_of_saga(case: Case, gave_up_at: dict[str, int]) -> Point:
    """The best for this very graph, at the time of that one alone.

    A scheduler that fails or is too slow is not tried on larger graphs.
    """
    outcomes, ops = [], case.graph.num_ops
    for name in saga_schedulers.NAMES:
        if ops < gave_up_at.get(name, np.inf):
            if outcome := saga_schedulers.run(name, case.graph, case.machine, _SAGA_PATIENCE):
                outcomes.append(outcome)
            else:
                gave_up_at[name] = ops
    return min(outcomes, key=lambda outcome: outcome.makespan)


def _heft(case: Case) -> jaxsched.Schedule:
    options: dict[str, Any] = {"hardware": case.hardware, "sampler": "heft"}
    return jaxsched.schedule(case.graph, case.num_devices, **options).best
