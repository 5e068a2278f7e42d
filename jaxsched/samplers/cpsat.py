"""The exact method: OR-Tools' CP-SAT, started from HEFT and stopped at a time limit.

Times are rounded down to integers, so the solver's bound holds for the real problem.
"""

import heapq
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxsched.core import trees
from jaxsched.core.tensors import Costs
from jaxsched.problem import schedule
from jaxsched.problem.errors import InputError, require
from jaxsched.problem.graph import Graph, OpId, topological_order
from jaxsched.samplers import heft, pools, simulation
from jaxsched.samplers.interface import Job, Pool, Request

_TICKS = 10**6  # in HEFT's makespan, unless all times are whole numbers already
_MAX_TERMS = 2_000_000
_WORKERS = 8  # the portfolio needs this many, even on fewer cores


class _Times(NamedTuple):
    duration: Int[np.ndarray, "ops devices"]
    delay: Int[np.ndarray, "edges devices devices"]
    horizon: int
    tick: float


def sample(job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler` for the caller's hardware. Returns each solution met on the way."""
    cp_model = require("ortools.sat.python.cp_model", "baselines")
    graph, devices = job.graph, len(job.machine.speeds)
    terms = (graph.num_ops + len(graph.edges) * devices) * devices
    if terms > _MAX_TERMS:
        raise InputError(f"cpsat would need {terms:,} terms here; its limit is {_MAX_TERMS:,}")
    first = heft.sample(job, variants, request)
    hint = pools.to_schedules(job, first)[0]
    times = _round_down(job, hint.makespan)
    model = cp_model.CpModel()
    start, on = _constrain(model, graph, times)
    placed = schedule.timeline(graph, job.machine, hint.devices)
    for op, (moment, device) in enumerate(zip(placed.start, placed.device, strict=True)):
        model.add_hint(start[op], int(moment / times.tick))
        if on:
            model.add_hint(on[op][device], True)

    found = []

    class Collector(cp_model.CpSolverSolutionCallback):  # type: ignore[name-defined, misc]
        def on_solution_callback(self) -> None:
            where = (
                np.array([[self.value(flag) for flag in row].index(1) for row in on])
                if on
                else None
            )
            found.append(_chains(graph, times, np.array([self.value(s) for s in start]), where))

    solver = cp_model.CpSolver()
    solver.parameters.max_time_in_seconds = job.time_limit
    solver.parameters.random_seed = request.seed % 2**31
    solver.parameters.num_workers = _WORKERS
    solver.parameters.interleave_search = True  # deterministic, if it ends within the limit
    solver.parameters.interleave_batch_size = 2
    solver.parameters.catch_sigint_signal = False
    solver.solve(model, Collector())
    if not found:
        return first
    plans = pools.from_chains(job, found)
    pool = Pool.of("cpsat", plans, simulation.cross_makespans(job, plans, variants)[:, 0])
    pool.bound[:] = solver.best_objective_bound * times.tick
    return trees.concatenate([pool, first])


def _round_down(job: Job, makespan: float) -> _Times:
    graph, machine = job.graph, job.machine
    # Anything longer than the first schedule is as useless as anything else that is.
    cap = math.ceil(2 * makespan) if makespan >= 1 else 2 * makespan
    duration = np.minimum(graph.runtimes[:, None] / machine.speeds, cap)
    delay = np.minimum(machine.latency + graph.sizes[:, None, None] / machine.bandwidth, cap)
    whole = makespan <= _TICKS and not (duration % 1).any() and not (delay % 1).any()
    tick = 1.0 if whole else makespan / _TICKS
    return _Times(
        (duration / tick).astype(int), (delay / tick).astype(int), math.ceil(makespan / tick), tick
    )


def _constrain(model: Any, graph: Graph, times: _Times) -> tuple[list[Any], list[list[Any]]]:
    """Returns each op's start and placement flags. Identical devices need no flags."""
    ops, devices = times.duration.shape
    durations, horizon = times.duration.tolist(), times.horizon
    start, end = ([model.new_int_var(0, horizon, "") for _ in range(ops)] for _ in range(2))
    length = [model.new_int_var(min(row), max(row), "") for row in durations]
    spans = [model.new_interval_var(*span, "") for span in zip(start, length, end, strict=True)]
    model.add_cumulative(spans, [1] * ops, devices)
    makespan = model.new_int_var(0, horizon, "")
    model.add_max_equality(makespan, end)
    model.add(devices * makespan >= sum(length))
    model.minimize(makespan)
    for source, target in graph.edges.tolist():
        model.add(start[target] >= end[source])
    if not times.delay.any() and not np.ptp(times.duration, axis=1).any():
        return start, []

    on = [[model.new_bool_var("") for _ in range(devices)] for _ in range(ops)]
    for op in range(ops):
        model.add_exactly_one(on[op])
        model.add(
            length[op] == sum(flag * time for flag, time in zip(on[op], durations[op], strict=True))
        )
    for device in range(devices):
        model.add_no_overlap(
            model.new_optional_fixed_size_interval_var(
                start[op], durations[op][device], on[op][device], ""
            )
            for op in range(ops)
        )
    pairs = list(itertools.permutations(range(devices), 2))
    for (source, target), delay in zip(graph.edges.tolist(), times.delay.tolist(), strict=True):
        costs = {delay[a][b] for a, b in pairs}
        if len(costs) == 1:  # one flag for "apart" propagates far better than one per pair
            apart = model.new_bool_var("")
            model.add(start[target] >= end[source] + costs.pop()).only_enforce_if(apart)
            for here, there in zip(on[source], on[target], strict=True):
                model.add(here == there).only_enforce_if(~apart)
        else:
            for a, b in pairs:
                model.add(start[target] >= end[source] + delay[a][b]).only_enforce_if(
                    on[source][a], on[target][b]
                )
    return start, on


def _chains(
    graph: Graph,
    times: _Times,
    start: Int[np.ndarray, "ops"],
    device: Int[np.ndarray, "ops"] | None,
) -> list[list[OpId]]:
    """Orders a solution's ops. Without placements, each goes to the device that is free first."""
    duration = times.duration[np.arange(graph.num_ops), 0 if device is None else device]
    order = topological_order(graph)
    if device is None:
        # An op of no length may lie inside others. Just after its inputs, a device is free.
        for op in order[duration[order] == 0]:
            inputs = graph.edges[graph.edges[:, 1] == op, 0]
            start[op] = (start + duration)[inputs].max(initial=0)
    chains: list[list[OpId]] = [[] for _ in times.duration[0]]
    free = [(0, number) for number in range(len(chains))]
    for op in order[np.argsort((2 * start + (duration > 0))[order], kind="stable")]:
        if device is None:
            chains[heapq.heapreplace(free, (start[op] + duration[op], free[0][1]))[1]].append(
                graph.ids[op]
            )
        else:
            chains[device[op]].append(graph.ids[op])
    return chains
