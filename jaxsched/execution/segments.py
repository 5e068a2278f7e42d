"""Cuts a schedule at its hand-offs into segments, each of which becomes one XLA program."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.extend import core

from jaxsched.execution.merging import Merged
from jaxsched.problem import schedule
from jaxsched.problem.costs import inlining
from jaxsched.problem.graph import OpId, index_of
from jaxsched.problem.hardware import PROXY, expand


class Segment(NamedTuple):
    """A stretch of one device's list."""

    device: int
    equations: list[core.JaxprEqn]
    inputs: list[core.Var]
    outputs: list[core.Var]  # that later segments read, or that the function returns


def split(
    merged: Merged,
    devices: Sequence[Sequence[OpId]],
    returned: Sequence[core.Var],
    op_by_op: bool = False,
) -> list[Segment]:
    """Returns the segments in the order in which the model starts them."""
    stretches = _stretches(merged, devices, op_by_op)
    bodies = [_with_views(merged, ops) for _, ops in stretches]
    reads = list(map(_inputs, bodies))
    needed = set(returned).union(*reads)
    return [
        Segment(
            device, body, own, [v for equation in body for v in equation.outvars if v in needed]
        )
        for (device, _), body, own in zip(stretches, bodies, reads, strict=True)
    ]


def inputs(merged: Merged, op: int) -> list[core.Var]:
    """Returns the arguments, the constants and the other ops' values that an op reads."""
    return _inputs(_with_views(merged, [op]))


def _stretches(
    merged: Merged, devices: Sequence[Sequence[OpId]], op_by_op: bool
) -> list[tuple[int, list[int]]]:
    """A stretch ends after an op that sends, and before one that must wait for another device.

    No device waits for what comes before something that it already has, in the sender's list.
    """
    graph, (sources, targets) = merged.graph, merged.graph.edges.T
    order, device = schedule.linearise(graph, devices)
    start = schedule.timeline(graph, expand(PROXY, len(devices)), devices).start
    place = {index_of(graph, op): place for ops in devices for place, op in enumerate(ops)}
    crosses = device[sources] != device[targets]
    awaited = np.full((len(devices), len(devices)), -1)  # by receiver and sender, as a place
    begins, ends = set[int](), set[int]()
    by_need = sorted(graph.edges[crosses].tolist(), key=lambda e: (place[e[1]], -place[e[0]]))
    for source, target in by_need:
        if place[source] > awaited[device[target], device[source]]:
            awaited[device[target], device[source]] = place[source]
            begins.add(target)
            ends.add(source)
    stretches: list[tuple[int, list[int]]] = []
    current: dict[int, list[int]] = {}
    for op in order[np.argsort(start[order], kind="stable")].tolist():
        number = int(device[op])
        if op_by_op or number not in current or op in begins or current[number][-1] in ends:
            stretches.append((number, []))
            current[number] = stretches[-1][1]
        current[number].append(op)
    return stretches


def _with_views(merged: Merged, ops: list[int]) -> list[core.JaxprEqn]:
    equations, made = [], set[core.Var]()

    def add(equation: core.JaxprEqn) -> None:
        for value in inlining.variables(equation.invars):
            if value in merged.views and value not in made:
                made.add(value)
                add(merged.views[value])
        equations.append(equation)

    for op in ops:
        for equation in merged.equations[op]:
            add(equation)
    return equations


def _inputs(equations: list[core.JaxprEqn]) -> list[core.Var]:
    made = {value for equation in equations for value in equation.outvars}
    read = (value for equation in equations for value in inlining.variables(equation.invars))
    return [value for value in dict.fromkeys(read) if value not in made]
