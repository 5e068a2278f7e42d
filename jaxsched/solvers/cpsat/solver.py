"""The exact method: OR-Tools' CP-SAT, started from a heuristic and stopped at a time limit."""

import concurrent.futures
import heapq
import time
import warnings
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxsched.gflownet.padded.tensors import Costs, is_constrained
from jaxsched.problem import constraints, schedule
from jaxsched.problem.graph import Graph, OpId, topological_order
from jaxsched.runtime import trees
from jaxsched.solvers import pools
from jaxsched.solvers.cpsat import model as cpsat_model
from jaxsched.solvers.cpsat.model import Times
from jaxsched.solvers.heuristics import cautious, heft, list_scheduling
from jaxsched.solvers.interface import Job, Pool, Request, Stopped
from jaxsched.utils.errors import InputError, JaxschedWarning, require

_SECONDS = 10.0  # unless the caller gives a time limit
_MAX_TERMS = 2_000_000
_MOST_EXPANDED_PAIRS = 50_000
_WORKERS = 8  # the portfolio needs this many, even on fewer cores


def sample(job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler` for the caller's hardware. Returns each solution met on the way."""
    return search(repeatable_solver(job, request.seed), job, variants, request)


def repeatable_solver(job: Job, seed: int) -> Any:
    """Returns a solver whose workers take turns, so that a search that ends in time repeats."""
    solver = require("ortools.sat.python.cp_model", "baselines").CpSolver()
    solver.parameters.max_time_in_seconds = job.time_limit or _SECONDS
    solver.parameters.random_seed = seed % 2**31
    solver.parameters.num_workers = _WORKERS
    solver.parameters.interleave_search = True
    solver.parameters.interleave_batch_size = 2
    solver.parameters.catch_sigint_signal = False
    return solver


def search(solver: Any, job: Job, variants: Costs, request: Request) -> Pool:
    """Builds the model, and runs `solver` on it."""
    cp_model = require("ortools.sat.python.cp_model", "baselines")
    graph, devices = job.graph, len(job.machine.speeds)
    deadline = time.monotonic() + solver.parameters.max_time_in_seconds
    terms = (graph.num_ops + len(graph.edges) * devices) * devices
    if terms > _MAX_TERMS:
        raise InputError(f"cpsat would need {terms:,} terms here; its limit is {_MAX_TERMS:,}")
    # By default the solver spells out each pair of a device's events, and minds no clock then.
    pairs = np.square(np.isfinite(constraints.durations(graph, job.machine)).sum(axis=0)).sum()
    solver.parameters.expand_reservoir_constraints = bool(pairs <= _MOST_EXPANDED_PAIRS)
    first = _first(job, variants, request)
    hints = pools.to_schedules(job, pools.fitting(job, first))
    times = cpsat_model.round_down(graph, job.machine, hints[0].makespan if hints else None)
    model = cp_model.CpModel()
    try:
        variables = cpsat_model.constrain(model, graph, job.machine, times, deadline)
        for hint in hints:
            cpsat_model.hint(model, variables, graph, times, hint.devices)
    except TimeoutError:
        warnings.warn(
            "the time limit ended before cpsat had built its model", JaxschedWarning, stacklevel=2
        )
        return first
    except KeyboardInterrupt:
        raise Stopped(first) from None
    start, on, found = variables.start, variables.on, []

    class Collector(cp_model.CpSolverSolutionCallback):  # type: ignore[name-defined, misc]
        def on_solution_callback(self) -> None:
            where = [next(d for d, flag in flags.items() if self.value(flag)) for flags in on]
            moments = np.array([self.value(moment) for moment in start])
            found.append(_device_lists(graph, times, moments, np.array(where) if on else None))

    solver.parameters.max_time_in_seconds = max(deadline - time.monotonic(), 0)
    is_stopped, pool = _solve(solver, model, Collector()), first
    if found:
        pool = pools.timed(job, "cpsat", pools.from_device_lists(job, found))
        pool.bound[:] = solver.best_objective_bound * times.tick
        pool = trees.concatenate([pool, first])
    if is_stopped:
        raise Stopped(pool)
    return pool


def _first(job: Job, variants: Costs, request: Request) -> Pool:
    """HEFT's schedule or, under constraints, the best of three heuristics."""
    methods = [heft.sample]
    if is_constrained(job.problem):
        methods += [list_scheduling.sample, cautious.sample]
    return pools.best(job, trees.concatenate([m(job, variants, request) for m in methods]), 1)


def _solve(solver: Any, model: Any, callback: Any) -> bool:
    """Solves on a thread, since only Python code sees Ctrl-C. Returns whether that stopped it."""
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        solving = pool.submit(solver.solve, model, callback)
        try:
            solving.result()
        except KeyboardInterrupt:
            while not solving.done():  # it may not have started yet
                solver.stop_search()
                concurrent.futures.wait([solving], timeout=0.05)
            return True
    return False


def _device_lists(
    graph: Graph,
    times: Times,
    start: Int[np.ndarray, "ops"],
    device: Int[np.ndarray, "ops"] | None,
) -> list[list[OpId]]:
    """Orders a solution's ops. Without placements, each goes to the device that is free first."""
    duration = times.duration[np.arange(graph.num_ops), 0 if device is None else device]
    order = topological_order(graph)
    if device is not None:
        duration = duration + times.overhead * schedule.hand_offs(graph, device)
    else:
        # An op of no length may lie inside others. Just after its inputs, a device is free.
        for op in order[duration[order] == 0]:
            inputs = graph.edges[graph.edges[:, 1] == op, 0]
            start[op] = (start + duration)[inputs].max(initial=0)
    device_lists: list[list[OpId]] = [[] for _ in times.duration[0]]
    free = [(0, number) for number in range(len(device_lists))]
    for op in order[np.argsort((2 * start + (duration > 0))[order], kind="stable")]:
        if device is None:
            device_lists[heapq.heapreplace(free, (start[op] + duration[op], free[0][1]))[1]].append(
                graph.ids[op]
            )
        else:
            device_lists[device[op]].append(graph.ids[op])
    return device_lists
