"""A JAX function on the local devices, as a target."""

import functools
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

from jaxsched.execution import calling, merging, segments
from jaxsched.execution.compiling import Compiler
from jaxsched.execution.dispatch import Dispatcher, Residents
from jaxsched.execution.variants import Variants
from jaxsched.problem.costs import inlining
from jaxsched.problem.schedule import Schedule, linearise
from jaxsched.runtime import settings
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, brief

# A measurement is the median of as many runs as fill this time, within these counts.
_SECONDS, _FEWEST_RUNS, _MOST_RUNS = 0.3, 3, 50


class JaxTarget:
    """Runs `fn(*args, **kwargs)` under a schedule, and returns the seconds that it takes.

    Each stretch of a device's list between two hand-offs becomes one XLA program. A schedule that
    uses only the first device is plain `jax.jit`.

    Args:
      fn: A function without side effects, except on the Flax NNX variables among its arguments.
      *args: Its arguments. Whatever is no array is static, as for `Graph.from_jax`.
      devices: The JAX devices that a schedule's lists stand for, by default all local ones.
      **kwargs: Its keyword arguments.

    Attributes:
      graph: The function's ops, with cheap equations merged into their neighbours.
      devices: As given.

    Raises:
      InputError: The function computes nothing, or has an effect that cannot be kept.
    """

    @settings.own_placement()
    def __init__(
        self, fn: Callable[..., Any], /, *args: Any, devices: Any = None, **kwargs: Any
    ) -> None:
        if not callable(fn):
            raise InputError(f"fn must be a function, not {brief(fn)}")
        self.devices = _checked(devices)
        self._variants = Variants(fn, (args, kwargs))
        self._captured = self._variants.first
        flat = inlining.flatten(self._captured.jaxpr)
        calling.check_supported(self._captured, flat, (args, kwargs))
        self._merged = merging.merge(flat)
        constants = {value: self._hold(array) for value, array in flat.constants.items()}
        self._flat = flat._replace(constants=constants)
        arrays = calling.arrays_of(self._captured, (args, kwargs))
        self._arrays = list(map(self._hold, arrays))
        self._compiler, self._residents = Compiler(self.devices), Residents(self.devices)
        self._plain = jax.jit(core.jaxpr_as_fun(self._captured.jaxpr))
        self.graph = self._merged.graph

    def __call__(self, schedule: Schedule) -> float:
        """Returns the median seconds of a few runs. Compiling does not count."""
        run = timer(self, schedule)
        runs = int(min(max(_SECONDS / run(), _FEWEST_RUNS), _MOST_RUNS))
        return statistics.median(run() for _ in range(runs))

    def program(self, schedule: Schedule) -> Callable[..., Any]:
        """Returns a function like `fn` that runs under `schedule`, for arguments like these.

        Its results are on the first device.
        """
        run = self._runner(schedule, Residents(self.devices))
        return calling.wrap(self._variants, self._flat, run, self.devices[0])

    def _hold(self, value: Any) -> Any:
        """Returns a given array as it is kept for timing."""
        return jax.device_put(calling.snapshot(value))

    def _prepare(self, run: Any) -> None:
        """Does what a timed run needs first. Here, its copies stay from the last one."""

    @settings.own_placement()
    def _runner(self, schedule: Schedule, residents: Residents) -> Callable[..., Sequence[Any]]:
        if not isinstance(schedule, Schedule):
            raise InputError(f"schedule must be a jaxsched.Schedule, not {brief(schedule)}")
        _, device = linearise(self.graph, schedule.devices)
        if device.max() >= len(self.devices):
            raise InputError(
                f"the schedule uses device {device.max()}, and there are {len(self.devices)}; "
                "on a CPU, JAX_NUM_CPU_DEVICES sets how many"
            )
        if not device.any():
            return functools.partial(self._run_plain, residents)
        parts = segments.split(
            self._merged, schedule.devices, inlining.variables(self._flat.outputs)
        )
        return Dispatcher(self._flat, parts, self._compiler.compile(parts), residents)

    def _run_plain(self, residents: Residents, *arrays: Any) -> Sequence[Any]:
        pairs = zip(self._flat.inputs, arrays, strict=True)
        if placed := [residents.place((value, 0), array) for value, array in pairs]:
            return self._plain(*placed)
        with jax.default_device(self.devices[0]):
            return self._plain()


def timer(target: JaxTarget, schedule: Schedule) -> Callable[[], float]:
    """Compiles and warms up. Returns a function that times one run, and changes no argument."""
    run = target._runner(schedule, target._residents)

    @settings.own_placement()
    def seconds() -> float:
        target._prepare(run)
        began = time.perf_counter()
        jax.block_until_ready(run(*target._arrays))
        return time.perf_counter() - began

    seconds()
    return seconds


def _checked(devices: Any) -> list[Any]:
    local = jax.local_devices()[: limits.MAX_DEVICES]
    if devices is None:
        return local
    chosen = list(devices) if isinstance(devices, list | tuple) else []
    are_local = all(
        isinstance(one, jax.Device) and one.process_index == jax.process_index() for one in chosen
    )
    if not chosen or not are_local or len(set(chosen)) < len(chosen):
        raise InputError(
            f"devices must be a list of distinct local JAX devices, not {brief(devices)}"
        )
    return chosen
