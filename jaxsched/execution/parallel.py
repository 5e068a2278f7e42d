"""Spreads a JAX function over the local devices, where real timings show that this pays."""

import contextlib
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax

from jaxsched.execution import calibration
from jaxsched.execution.limited import LimitedTarget
from jaxsched.execution.target import JaxTarget, timer
from jaxsched.problem.graph import topological_order
from jaxsched.problem.hardware import Hardware, expand
from jaxsched.problem.result import Estimate, Interval, Result
from jaxsched.problem.schedule import Schedule, check_fits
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
        One that does not fit is left out. If neither does, "model" is the choice before measuring.
      peak_memory: With `device_memory`, the most bytes that a call holds on each device.
    """

    def __init__(
        self, run: Callable[..., Any], result: Result, time_over: dict[str, Interval]
    ) -> None:
        self._run, self.graph, self.result, self.time_over = run, result.graph, result, time_over
        self.peak_memory: list[float] | None = None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Returns what the function does."""
        return self._run(*args, **kwargs)


def parallelize(
    fn: Callable[..., Any],
    /,
    *args: Any,
    devices: Any = None,
    budget: int = 20,
    device_memory: Any = None,
    **kwargs: Any,
) -> Parallelized:
    """Returns `fn`, with its ops spread over devices in the fastest way that a search finds.

    Plain `jax.jit` on the first device and list scheduling are tried if they fit. The fastest few
    others race, and their winner is used only if it also beats those in fresh, interleaved rounds.

    Args:
      fn: A function without side effects, except on the Flax NNX variables among its arguments.
      *args: Arguments to time it with. Later calls must have the same shapes and static values.
      devices: The JAX devices to use, by default all local ones. Results are on the first.
      budget: The most measurements in the search, at least 2. Each may compile new programs.
      device_memory: The bytes that a call may hold on each device, as for `Hardware.memory`.
        Nothing then runs unless it fits. Arguments that lie on several devices stay there, and each
        result stays where it is made.
      **kwargs: Keyword arguments for `fn`.

    Returns:
      A function with the same results. Its `graph`, `result` and `time_over` tell how it runs.

    Raises:
      InputError: The function computes nothing, has an effect that cannot be kept, or does not fit.
    """
    budget = check_integer("budget", budget, 2)
    if device_memory is None:
        target = JaxTarget(fn, *args, devices=devices, **kwargs)
        start = _usual_start(target)
    else:
        target = LimitedTarget(fn, args, kwargs, devices, device_memory)
        start = _limited_start(target)
    result = _search(target, start, budget)
    best, times, time_over = _race(target, result, start.baselines)
    result = dataclasses.replace(result, estimate=Estimate(best.devices, times, None))
    found = Parallelized(target.program(best), result, time_over)
    if isinstance(target, LimitedTarget):
        found.peak_memory = target.peaks(best).tolist()
    return found


class _Start(NamedTuple):
    """The schedules to beat by name, their seconds, and a first model of the devices."""

    baselines: dict[str, Schedule]
    seconds: list[float | None]
    hardware: Hardware


def _usual_start(target: JaxTarget) -> _Start:
    baselines = {"jit": _alone(target)}
    if len(target.devices) > 1:
        baselines["list"] = api.schedule(target.graph, len(target.devices), sampler="list").best
    seconds = [_measure(target, baseline) for baseline in baselines.values()]
    if not (fitting := list(filter(None, seconds))):
        raise InputError(
            "the function runs out of memory under plain jit and list scheduling; device_memory "
            "lets the search look for a schedule that fits"
        )
    return _Start(
        baselines, seconds, calibration.first_model(target.graph, target.devices, fitting[0])
    )


def _limited_start(target: LimitedTarget) -> _Start:
    """Only a run can calibrate the model, so the first schedule to fit comes from the roofline."""
    graph, devices = target.graph, target.devices
    guess, _ = target.first_fit(calibration.first_model(graph, devices, graph.total_runtime or 1.0))
    fitted, hardware = target.first_fit(calibration.first_model(graph, devices, target(guess)))
    baselines = {}
    with contextlib.suppress(InputError):
        check_fits(graph, expand(hardware, len(devices)), _alone(target).devices)
        baselines["jit"] = _alone(target)
    with contextlib.suppress(InputError):
        baselines["list"] = api.schedule(graph, hardware=hardware, sampler="list").best
    baselines = {name: one for name, one in baselines.items() if target.fits(one)}
    baselines = baselines or {"model": fitted}
    return _Start(baselines, [_measure(target, one) for one in baselines.values()], hardware)


def _alone(target: JaxTarget) -> Schedule:
    ops = [target.graph.ids[op] for op in topological_order(target.graph)]
    return Schedule([ops, *[[]] * (len(target.devices) - 1)], 0.0, 1.0, source="jit")


def _measure(target: JaxTarget, schedule: Schedule) -> float | None:
    if isinstance(target, LimitedTarget) and not target.fits(schedule):
        return None
    return _unless_out_of_memory(lambda: target(schedule))


def _search(target: JaxTarget, start: _Start, budget: int) -> Result:
    measure, (baselines, seconds, hardware) = partial(_measure, target), start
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
    for baseline, value in zip(baselines.values(), seconds, strict=True):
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
