"""Spreads a JAX function over the local devices, where real timings show that this pays."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax

from jaxsched.execution import calibration
from jaxsched.execution.target import JaxTarget, timer
from jaxsched.problem.graph import topological_order
from jaxsched.problem.result import Estimate, Interval, Result
from jaxsched.problem.schedule import Schedule
from jaxsched.runtime import batching
from jaxsched.search import api
from jaxsched.search.noise import pairing
from jaxsched.utils.errors import InputError, check_integer

_SAMPLES = 256  # the model is too rough to be worth more
_FINALISTS = 4
_RACE_SECONDS = 8
_NEVER = 1e9  # seconds
_Value = TypeVar("_Value")


class Parallelized:
    """A function that runs under the schedule which `parallelize` found.

    Attributes:
      graph: Its ops.
      result: The search, with the schedule in use as `best`.
      time_over: Its time over that of "jit" and of "list" in the last race, with 95% intervals.
        One that runs out of memory is left out.
    """

    def __init__(
        self, run: Callable[..., Any], result: Result, time_over: dict[str, Interval]
    ) -> None:
        self._run, self.graph, self.result, self.time_over = run, result.graph, result, time_over

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Returns what the function does."""
        return self._run(*args, **kwargs)


def parallelize(
    fn: Callable[..., Any], /, *args: Any, devices: Any = None, budget: int = 20, **kwargs: Any
) -> Parallelized:
    """Returns `fn`, with its ops spread over devices in the fastest way that a search finds.

    Plain `jax.jit` on the first device and list scheduling are always tried. The fastest few others
    race, and their winner is used only if it also beats those two in fresh, interleaved rounds.

    Args:
      fn: A function without side effects, except on the Flax NNX variables among its arguments.
      *args: Arguments to time it with. Later calls must have the same shapes and static values.
      devices: The JAX devices to use, by default all local ones. Results are on the first.
      budget: The most measurements in the search, at least 2. Each may compile new programs.
      **kwargs: Keyword arguments for `fn`.

    Returns:
      A function with the same results. Its `graph`, `result` and `time_over` tell how it runs.

    Raises:
      InputError: The function computes nothing, or has an effect that cannot be kept.
    """
    budget = check_integer("budget", budget, 2)
    target = JaxTarget(fn, *args, devices=devices, **kwargs)
    graph, count = target.graph, len(target.devices)
    alone = [[graph.ids[op] for op in topological_order(graph)], *[[]] * (count - 1)]
    baselines = {"jit": Schedule(alone, 0.0, 1.0, source="jit")}
    if count > 1:
        baselines["list"] = api.schedule(graph, count, sampler="list").best
    result = _search(target, list(baselines.values()), budget)
    best, times, time_over = _race(target, result, baselines)
    result = dataclasses.replace(result, estimate=Estimate(best.devices, times, None))
    return Parallelized(target.program(best), result, time_over)


def _search(target: JaxTarget, baselines: list[Schedule], budget: int) -> Result:
    def measure(schedule: Schedule) -> float | None:
        return _unless_out_of_memory(lambda: target(schedule))

    seconds = list(map(measure, baselines))
    if not (fitting := list(filter(None, seconds))):
        raise InputError("the function runs out of memory under plain jit and list scheduling")
    hardware = calibration.first_model(target.graph, target.devices, fitting[0])
    has_choice = len(target.devices) > 1 and target.graph.num_ops > 1
    search = api.Search(
        target.graph,
        hardware=hardware,
        sampler="auto" if has_choice else "list",
        search="adaptive" if has_choice else "top_k",
        samples=_SAMPLES,
        top_k=budget + 1,
        budget=budget * has_choice,
    )
    # Only a search that has been told nothing starts with a hedged batch.
    for schedule in search.ask()[: budget - len(baselines)]:
        search.tell(schedule, measure(schedule))
    for baseline, value in zip(baselines, seconds, strict=True):
        search.tell(baseline, value)
    while batch := search.ask():
        for schedule in batch:
            search.tell(schedule, measure(schedule))
    return search.result()


def _race(
    target: JaxTarget, result: Result, baselines: dict[str, Schedule]
) -> tuple[Schedule, Interval, dict[str, Interval]]:
    """Returns the schedule to use, its seconds, and its time over each baseline's."""
    measured = sorted(
        (one for one in result.candidates if one.measured is not None),
        key=lambda one: one.measured or 0.0,
    )
    usual = [baseline.devices for baseline in baselines.values()]
    others = [one for one in measured if one.devices not in usual and any(one.devices[1:])]
    field = baselines | {f"finalist {n}": one for n, one in enumerate(others[:_FINALISTS])}
    tried = {
        name: _unless_out_of_memory(partial(timer, target, one)) for name, one in field.items()
    }
    timers = {name: _or_never(run) for name, run in tried.items() if run}
    if not timers:
        raise InputError("every schedule that was tried now runs out of memory")
    rivals = [name for name in baselines if name in timers]
    winner, times = pairing.contest(timers, rivals, _RACE_SECONDS)
    time_over = {name: pairing.median(times[winner] / times[name]) for name in rivals}
    return field[winner], pairing.median(times[winner]), time_over


def _or_never(run: Callable[[], float]) -> Callable[[], float]:
    """Returns a timer that loses a round in which it runs out of memory."""
    return lambda: _unless_out_of_memory(run) or _NEVER


def _unless_out_of_memory(work: Callable[[], _Value]) -> _Value | None:
    try:
        return work()
    except jax.errors.JaxRuntimeError as error:
        if not batching.is_out_of_memory(error):
            raise
        return None
