"""`sweep`: draws at many temperatures, measures the best samples, and tabulates it all."""

import concurrent.futures
import contextlib
import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from absl import logging
from tqdm.auto import tqdm

from jaxsched.gflownet.policies.own import ConditionalPolicy
from jaxsched.gflownet.reward import LogReward, OwnReward
from jaxsched.problem import hardware as hardwares
from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import PROXY, Hardware
from jaxsched.runtime import settings, trees
from jaxsched.search import defaults
from jaxsched.search.analysis import grid, statistics
from jaxsched.search.analysis.statistics import Statistics
from jaxsched.search.analysis.sweep_result import Sweep
from jaxsched.search.analysis.trials import GraphOnTarget
from jaxsched.search.measuring import Target
from jaxsched.search.options import Options
from jaxsched.solvers import consistency, drawing, pools
from jaxsched.solvers.drawing import Refinement
from jaxsched.solvers.interface import Job, Request
from jaxsched.utils import limits
from jaxsched.utils.errors import (
    InputError,
    TargetError,
    brief,
    check_integer,
    check_number,
    located,
)
from jaxsched.utils.files import PathLike

TEMPERATURES = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1)
_GROUPS_AT_ONCE = 3


def sweep(
    graphs: Graph | Sequence[Graph] | Mapping[str, Graph],
    temperatures: Sequence[float] | float = TEMPERATURES,
    *,
    num_devices: int | None = None,
    hardware: Hardware = PROXY,
    samples: int = defaults.SWEEP_SAMPLES,
    top_k: int = defaults.TOP_K,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    corrections: int = 0,
    policy: ConditionalPolicy | None = None,
    active_search: int = 0,
    target: Callable[[Graph], Target] | None = None,
    budget: int | None = None,
    log: PathLike | None = None,
    log_reward: LogReward | None = None,
) -> Sweep:
    """Shows how speedup trades for diversity as the temperature rises, and which one to use.

    New temperatures, and new graphs of the same bucket, reuse the compiled call.

    >>> cold, hot = sweep(Graph(dict.fromkeys(range(12), 1)), [0.001, 1], samples=16).rows
    >>> cold["mean"] > hot["mean"]
    True

    Args:
      graphs: One graph, a list of them, or a mapping by name. Their sizes may differ.
      temperatures: The policy's sigmas, in units of speedup.
      num_devices: By default as many as `hardware` describes or the ops name, or else 4.
      hardware: The model of the hardware.
      samples: How many schedules to draw for each graph and temperature.
      top_k: Diversity is that of this many of the best.
      seed: One seed gives one result.
      checkpoint: A weights file, a training run's folder or "paper", in place of the default.
      corrections: Rounds of sequential Monte Carlo that move the samples towards R/Z. Each costs
        about two more draws. It needs graphs that the policy sees whole, and no memory limit.
      policy: Your own `functional.ConditionalPolicy`, in place of `checkpoint`.
      active_search: Steps for which the policy learns each graph at each temperature first.
      target: Takes a graph and returns its target, as `schedule` takes one.
      budget: How many of each temperature's best distinct samples are measured, by default 8. No
        schedule is measured twice.
      log: A folder with a log for each graph, from which a rerun resumes.
      log_reward: Your own R, as `train` takes it, for `active_search`, `corrections` and the spread
        of zeta. Rows gain `mean_log_reward`. The best samples are still the fastest.

    Returns:
      Every sample's speedup, a row for each graph and temperature, and `best_temperature`.

    Raises:
      InputError: An argument or a log cannot be used, or no sample of a graph fits in memory.
      TargetError: A graph's target failed five times in a row, or every time.
      Interrupted: Ctrl-C arrived in a measurement. Like the two above, once measuring has begun,
        it holds the sweep so far as `result`.
    """
    budget = _checked_budget(target, budget, log)
    options = Options.among(locals() | {"sampler": "gflownet"})
    temperatures = _checked_temperatures(temperatures)
    with settings.isolated():
        jobs = _jobs(_by_name(graphs), options, len(temperatures))
    own_reward = OwnReward.of(log_reward)
    jobs = {name: dataclasses.replace(job, own_reward=own_reward) for name, job in jobs.items()}
    trials = (
        [GraphOnTarget(n, job, target(job.graph), log) for n, job in jobs.items()] if target else []
    )
    found = _draw(list(jobs.values()), temperatures, options)
    drawn = _tabulate(jobs, temperatures, found, options)

    def so_far() -> Sweep:
        return _with_measurements(drawn, trials)

    for name, trial, own in zip(jobs, trials, found, strict=False):
        logging.info("measuring %s", name)
        trial.enter([one.leaders for one in own])
        try:
            trial.shortlist.spend(trial.target, so_far)
        except TargetError as error:
            error.args = (f"{name}: {error}",)
            raise
    return so_far()


def _checked_budget(target: Any, budget: int | None, log: PathLike | None) -> int:
    if target is None:
        if budget is not None or log is not None:
            raise InputError(f"{'log' if budget is None else 'budget'} needs a target")
        return 0
    if not callable(target) or hasattr(target, "identity"):
        raise InputError(
            "a sweep's target must take a graph and return its target, as `lambda graph: target` "
            f"does; it cannot be {brief(target)}"
        )
    if jax.process_count() > 1:
        raise InputError("a sweep with a target runs in one process")
    return defaults.SWEEP_BUDGET if budget is None else check_integer("budget", budget, 1)


def _checked_temperatures(given: Sequence[float] | float) -> tuple[float, ...]:
    listed = np.ravel(np.array(given, object)).tolist()
    return tuple(check_number("each temperature", one, positive=True) for one in listed)


def _by_name(graphs: Graph | Sequence[Graph] | Mapping[str, Graph]) -> dict[str, Graph]:
    if isinstance(graphs, Mapping):
        return {str(name): graph for name, graph in graphs.items()}
    listed: Any = graphs if isinstance(graphs, list | tuple) else [graphs]
    return {f"graph {index}": graph for index, graph in enumerate(listed)}


def _jobs(named: dict[str, Graph], options: Options, temperatures: int) -> dict[str, Job]:
    """Refuses what cannot be swept, before any work is done."""
    if not named or not temperatures:
        raise InputError("a sweep needs at least one graph and one temperature")
    each = temperatures * options.samples
    if len(named) * each > limits.MAX_SWEPT_SAMPLES:
        raise InputError(
            f"a sweep of {len(named) * each:,} samples is past the limit of "
            f"{limits.MAX_SWEPT_SAMPLES:,}"
        )
    if min(options.top_k, options.samples) > limits.MAX_COMPARED:
        check_integer("a sweep's top_k", options.top_k, 1, limits.MAX_COMPARED)
    jobs: dict[str, Job] = {}
    refinement = Refinement(options.active_search, options.corrections)
    for name, graph in named.items():
        with located(name) if len(named) > 1 else contextlib.nullcontext():
            jobs[name] = job = options.job(graph)
            if each > (most := min(limits.MAX_SAMPLES, limits.MAX_SAMPLED_OPS // graph.num_ops)):
                raise InputError(
                    f"{options.samples:,} samples at each of {temperatures} temperatures is past "
                    f"the limit of {most:,} in all, for a graph of {graph.num_ops:,} ops"
                )
            policy = consistency.seeing_whole(next(iter(jobs.values())).policy, refinement)
            drawing.check_fits(policy, job)
            consistency.check_refinable(policy, job, refinement)
    if len({len(job.machine.speeds) for job in jobs.values()}) > 1:
        raise InputError("these graphs name different numbers of devices; give num_devices")
    return jobs


@settings.isolated()
def _draw(
    jobs: list[Job], temperatures: Sequence[float], options: Options
) -> list[list[Statistics]]:
    """Returns the statistics by job and temperature."""
    refinement = Refinement(options.active_search, options.corrections)
    policy = consistency.seeing_whole(jobs[0].policy, refinement)
    if jobs[0].own_reward and any(drawing.is_banded(policy, job) for job in jobs):
        raise InputError(
            f"log_reward needs graphs that the policy sees whole: {policy.whole_ops} ops"
        )
    request = Request(options.samples, options.seed, keep=max(options.top_k, options.budget))
    found: list[list[Statistics]] = [[] for _ in jobs]

    @settings.isolated()
    def work(places: list[int]) -> int:
        fresh = [dataclasses.replace(jobs[place]) for place in places]  # whose padding is freed
        group = grid.of_group(policy, fresh, temperatures, request, refinement)
        by_job = statistics.of_group(fresh, group, options.top_k, max(options.budget, 1))
        for place, own in zip(places, by_job, strict=True):
            found[place] = own
        return len(set(places))

    # While one group is padded or summed up, the device works on another. Hosts must keep in step.
    pool = concurrent.futures.ThreadPoolExecutor(_GROUPS_AT_ONCE)
    run: Any = pool.map if jax.process_count() == 1 and len(jobs) > 1 else map
    groups = grid.groups(policy, jobs, options.samples * len(temperatures))
    logging.info("drawing %d graphs in %d groups", len(jobs), len(groups))
    with tqdm(total=len(jobs), unit="graph", disable=None, delay=1, leave=False) as bar:
        try:
            for done in run(work, groups):
                bar.update(done)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    return found


def _tabulate(
    jobs: dict[str, Job],
    temperatures: tuple[float, ...],
    found: list[list[Statistics]],
    options: Options,
) -> Sweep:
    rows = []
    for index, ((name, job), own) in enumerate(zip(jobs.items(), found, strict=True)):
        firsts = trees.concatenate([trees.rows(one.leaders, slice(1)) for one in own])
        lists = iter(pools.device_lists(job, firsts.plans))
        for temperature, one in zip(temperatures, own, strict=True):
            devices = next(lists) if len(one.leaders.source) else None
            labels = {"graph": index, "name": name, "temperature": temperature}
            rows.append(labels | one.figures | {"devices": devices})
    given = {
        "seed": options.seed,
        "checkpoint": options.checkpoint and os.fspath(options.checkpoint),
        "own_policy": options.policy is not None,
        **({"own_reward": True} if job.own_reward else {}),
        "hardware": hardwares.to_json(options.hardware),
        "num_devices": len(job.machine.speeds),
        **{
            name: getattr(options, name)
            for name in ("samples", "top_k", "corrections", "active_search", "budget")
        },
    }
    speedups = np.array([[one.speedups for one in own] for own in found], np.float32)
    return Sweep(temperatures=temperatures, speedups=speedups, rows=rows, settings=given)


def _with_measurements(drawn: Sweep, trials: list[GraphOnTarget]) -> Sweep:
    if not trials:
        return drawn
    outcomes = (
        trial.outcome(place) for trial in trials for place in range(len(drawn.temperatures))
    )
    rows = [row | outcome for row, outcome in zip(drawn.rows, outcomes, strict=True)]
    reused, unverified = np.sum([trial.shortlist.reused for trial in trials], axis=0).tolist()
    counts = {"reused": reused, "unverified": unverified}
    return dataclasses.replace(drawn, rows=rows, settings=drawn.settings | counts)
