"""Compiles segments. Those that do the same work on one device share a program."""

import concurrent.futures
import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.sharding import SingleDeviceSharding

from jaxsched.execution.segments import Segment
from jaxsched.problem.costs import inlining

Executable = Callable[..., Sequence[jax.Array]]


class Compiler:
    """Keeps the programs of one function."""

    def __init__(self, devices: Sequence[Any]) -> None:
        self._devices = devices
        self.programs: dict[Hashable, Executable] = {}

    def compile(self, segments: Sequence[Segment]) -> list[Executable]:
        """Returns each segment's program. One is traced while the others compile."""
        keys = list(map(_structure, segments))
        new = {k: one for k, one in zip(keys, segments, strict=True) if k not in self.programs}
        with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
            compiling = {key: pool.submit(self._lower(one).compile) for key, one in new.items()}
            self.programs.update((key, future.result()) for key, future in compiling.items())
        return [self.programs[key] for key in keys]

    def _lower(self, segment: Segment) -> jax.stages.Lowered:
        names = core.DebugInfo("jit", "segment", None, None)
        jaxpr = core.Jaxpr([], segment.inputs, segment.outputs, segment.equations, debug_info=names)
        here = SingleDeviceSharding(self._devices[segment.device])
        program = jax.jit(core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, [])), out_shardings=here)
        return program.lower(*(inlining.shape_of(value, here) for value in segment.inputs))


def _structure(segment: Segment) -> Hashable:
    """Returns all that a program depends on, whatever its variables are called."""
    numbers = {value: number for number, value in enumerate(segment.inputs)}

    def name(atom: inlining.Atom) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return numbers.setdefault(atom, len(numbers))

    equations = tuple(
        (equation.primitive, _settings(equation), *map(name, (*equation.invars, *equation.outvars)))
        for equation in segment.equations
    )
    types = tuple(value.aval for value in segment.inputs)
    return segment.device, types, equations, tuple(map(name, segment.outputs))


def _settings(equation: core.JaxprEqn) -> Hashable:
    settings = tuple(equation.params.items())
    try:
        hash(settings)
    except TypeError:
        return id(equation.params)
    return settings
