"""A JAX function on devices that have a memory limit, as a target."""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jaxtyping import Float

from jaxsched.execution import calling, segments
from jaxsched.execution.bounded import BoundedDispatcher
from jaxsched.execution.dispatch import Copy, Residents
from jaxsched.execution.target import JaxTarget
from jaxsched.problem.attributes.naming import Parts
from jaxsched.problem.costs import inlining
from jaxsched.problem.costs.equation_costs import tensor
from jaxsched.problem.graph import Graph, from_parts, named_edges
from jaxsched.problem.hardware import Hardware, expand
from jaxsched.problem.schedule import Schedule
from jaxsched.runtime import settings
from jaxsched.search import api
from jaxsched.utils.errors import InputError, located

_TRIES = 6  # at telling the model of what it missed
_SAMPLES = 64
_HOLDS_SOME = 0.05  # of the arguments' bytes, from which a device counts among their holders


class LimitedTarget(JaxTarget):
    """Runs only what fits. No argument goes to a device before a schedule needs it there."""

    def __init__(
        self, fn: Callable[..., Any], args: tuple, kwargs: dict[str, Any], devices: Any, memory: Any
    ) -> None:
        super().__init__(fn, *args, devices=devices, **kwargs)
        with located("device_memory"):
            self.limits = expand(Hardware(memory=memory), len(self.devices)).memory
        self._argument_bytes = self._spread_arguments()
        self.graph = self._graph_with_places()

    def peaks(self, schedule: Schedule) -> Float[np.ndarray, "devices"]:
        """Returns the most bytes that a run holds on each device. It compiles, and runs nothing."""
        return self._runner(schedule, self._residents).peaks(self._argument_bytes)

    def fits(self, schedule: Schedule) -> bool:
        """Whether those are within the limits."""
        return bool((self.peaks(schedule) <= self.limits).all())

    def first_fit(self, hardware: Hardware) -> tuple[Schedule, Hardware]:
        """Returns a schedule that fits, and `hardware` with the limits that led the model to it.

        The model knows neither XLA's scratch space, nor that a shared weight is copied. So a
        device's limit in the model falls by whatever the compiled programs pass the real one by.
        """
        room, least = self.limits, np.inf
        for _ in range(_TRIES):
            model = dataclasses.replace(hardware, memory=room, lifetimes=True)
            try:
                result = api.schedule(self.graph, hardware=model, samples=_SAMPLES, top_k=1)
            except InputError as error:
                if least < np.inf:
                    break
                raise InputError(f"device_memory: {str(error).partition('. Raise')[0]}") from None
            if ((peaks := self.peaks(result.best)) <= self.limits).all():
                return result.best, model
            lowered = (result.peak_memory - (peaks - self.limits)).clip(0)
            room, least = np.where(peaks > self.limits, lowered, room), min(least, peaks.max())
        raise InputError(
            f"device_memory: found no schedule that fits; the least that would do is {least:.0f}"
        )

    def program(self, schedule: Schedule) -> Callable[..., Any]:
        """Returns a function like `fn`, whose results stay on the devices that made them."""
        self._residents.keep_only([])
        run = self._runner(schedule, Residents(self.devices))
        return calling.wrap(self._variants, self._flat, run, home=None)

    def _hold(self, value: Any) -> Any:
        if isinstance(value := calling.snapshot(value), np.ndarray):
            value.flags.writeable = False  # so that `Residents` may keep its copies
        return value

    def _prepare(self, run: Any) -> None:
        jax.block_until_ready(run.place(self._arrays))

    @settings.own_placement()
    def _runner(self, schedule: Schedule, residents: Residents) -> BoundedDispatcher:
        """Within a long program XLA picks its own order, so each op may need its own program."""
        returned = inlining.variables(self._flat.outputs)
        for op_by_op in (False, True):
            parts = segments.split(self._merged, schedule.devices, returned, op_by_op)
            run = BoundedDispatcher(self._flat, parts, self._compiler.compile(parts), residents)
            if (run.peaks(self._argument_bytes) <= self.limits).all():
                break
        return run

    def _spread_arguments(self) -> dict[Copy, float]:
        """Returns the bytes of the given arrays on each device, if they lie on several."""
        given = self._flat.constants | dict(zip(self._flat.inputs, self._arrays, strict=True))
        lying = {
            (value, self.devices.index(shard.device)): float(shard.data.nbytes)
            for value, array in given.items()
            if isinstance(array, jax.Array)
            for shard in array.addressable_shards
            if shard.device in self.devices
        }
        totals = np.bincount([device for _, device in lying], list(lying.values()), 1)
        return lying if np.sum(totals > _HOLDS_SOME * totals.sum()) > 1 else {}

    def _graph_with_places(self) -> Graph:
        """Results are memory to the end, and an op runs where most of its arguments lie."""
        graph, returned = self.graph, set(inlining.variables(self._flat.outputs))
        reads = [segments.inputs(self._merged, op) for op in range(graph.num_ops)]
        readers = collections.Counter(value for some in reads for value in some)
        runtimes, memory, outputs = dict[Any, Any](), {}, {}
        for index, op in enumerate(graph.ids):
            made = [
                value for equation in self._merged.equations[index] for value in equation.outvars
            ]
            memory[op] = graph.memory[index] + sum(tensor(v).bytes for v in made if v in returned)
            outputs[op] = sum(tensor(value).bytes for value in made if value in readers)
            places = self._places(reads[index], readers)
            runtimes[op] = dict.fromkeys(places, graph.runtimes[index]) or graph.runtimes[index]
        parts = Parts(list(runtimes.items()), named_edges(graph), memory, outputs)
        return from_parts(parts, is_estimated=True)

    def _places(self, reads: list[core.Var], readers: collections.Counter) -> list[int]:
        """Returns the devices that hold most of what an op reads, unless all are alike."""
        held = np.array(
            [
                sum(
                    self._argument_bytes.get((value, device), 0) / readers[value] for value in reads
                )
                for device in range(len(self.devices))
            ]
        )
        return np.flatnonzero(held == held.max()).tolist() if np.ptp(held) else []
