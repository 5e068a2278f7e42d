"""Orders of a pipeline as schedules of its graph, whose ops are the halves of each backward."""

from typing import Any, NamedTuple

import numpy as np

from jaxsched.pipelines import hand_made
from jaxsched.pipelines import order as orders
from jaxsched.pipelines.costs import StageCosts
from jaxsched.pipelines.order import Order, StageAction
from jaxsched.problem import constraints, schedule
from jaxsched.problem.graph import Graph, OpId, index_of, named_edges, op_attributes
from jaxsched.problem.hardware import Machine
from jaxsched.problem.schedule import Baseline, Schedule
from jaxsched.utils.errors import InputError


class Pipeline(NamedTuple):
    """The shape of a pipeline's graph."""

    homes: list[int]
    microbatches: int


def recognise(graph: Graph, machine: Machine) -> Pipeline | None:
    """Returns the shape, if the graph has a pipeline's ops and each device equally many stages."""
    named, homes = orders.actions(graph.ids), constraints.homes(graph, machine)
    if not named or homes.min() < 0 or any(action.kind == "B" for action in named):
        return None
    rows = [[graph.ids[op] for op in np.flatnonzero(homes == d)] for d in range(homes.max() + 1)]
    try:
        order = orders.parse([list(map(str, row)) for row in rows])
    except InputError:
        return None
    stage_homes = orders.homes(order)
    is_even = len(set(np.bincount(stage_homes))) == 1
    return Pipeline(stage_homes, orders.microbatches(order)) if is_even else None


def baseline(graph: Graph, machine: Machine) -> Baseline | None:
    """Returns 1F1B, if the graph is a pipeline's."""
    if (pipeline := recognise(graph, machine)) is None:
        return None
    try:
        return score(graph, machine, hand_made.one_forward_one_backward(*pipeline), "1F1B")[0]
    except InputError:  # it has other edges than a pipeline's
        return None


def score(
    graph: Graph, machine: Machine, order: Order, source: str
) -> tuple[Baseline, list[float]]:
    """Returns an order's schedule and its peak memory on each device."""
    graph, lists = as_run(graph, order), device_lists(order, len(machine.speeds))
    steps, device = schedule.linearise(graph, lists)
    constraints.check_devices(graph, machine, device)
    makespan = float(schedule.timeline(graph, machine, lists).finish.max())
    peaks = schedule.peak_memory(graph, machine, steps[None], device[None])[0]
    found = Schedule(lists, makespan, schedule.speedup(graph, makespan), source=source)
    return Baseline(found, not constraints.overfull(graph, machine, peaks).any()), peaks.tolist()


def device_lists(order: Order, devices: int) -> list[list[OpId]]:
    """Returns the ids of each device's ops."""
    rows: list[list[OpId]] = [list(map(str, row)) for row in orders.in_halves(order)]
    return rows + [[] for _ in range(devices - len(rows))]


def as_run(graph: Graph, order: Order) -> Graph:
    """Returns the graph as `order` runs it.

    A whole backward sends its gradient on only after its second half, and a stage may take its
    microbatches in any order.
    """
    if (named := orders.actions(graph.ids)) is None:
        raise InputError("the graph is no pipeline, whose ops have names like 2F0, 2I0 and 2W0")
    whole = {one._replace(kind="I") for row in order for one in row if one.kind == "B"}
    edges = []
    for (first, second), (source, target, size) in zip(
        graph.edges, named_edges(graph), strict=True
    ):
        made, used = named[first], named[second]
        if made in whole and made.stage != used.stage:
            edges.append((str(made._replace(kind="W")), target, size))
        elif (made.stage, made.kind) != (used.stage, used.kind):
            edges.append((str(source), target, size))
    runtimes = [record["runtime"] for record in op_attributes(graph)]
    memory = dict(zip(graph.ids, graph.memory, strict=True))
    return Graph(zip(graph.ids, runtimes, strict=True), edges, memory=memory)


def by_pytorchs_rules(graph: Graph) -> Graph:
    """Moves all the time and memory of the first stage's `I` to its `W`."""
    records = dict(zip(map(str, graph.ids), op_attributes(graph), strict=True))
    runtimes = {op: record["runtime"] for op, record in records.items()}
    memory = dict(zip(records, graph.memory, strict=True))
    for action in orders.actions(graph.ids) or []:
        first, second = str(action), str(action._replace(kind="W"))
        if (action.stage, action.kind) == (0, "I") and second in records:
            memory[first], memory[second] = 0, memory[first] + memory[second]
            moved = graph.runtimes[index_of(graph, first)]
            runtimes[first] = _shifted(runtimes[first], -moved)
            runtimes[second] = _shifted(runtimes[second], moved)
    return Graph(runtimes, named_edges(graph), memory=memory)


def _shifted(runtime: Any, time: float) -> Any:
    if isinstance(runtime, dict):
        return {device: own + time for device, own in runtime.items()}
    return runtime + time


def stage_costs(graph: Graph, machine: Machine, pipeline: Pipeline) -> StageCosts:
    """Returns the costs of the last microbatch. They only guide a search, so others may differ."""
    homes, last = np.array(pipeline.homes), pipeline.microbatches - 1
    numbers = range(len(homes))
    ops = np.array([[index_of(graph, StageAction(s, k, last)) for s in numbers] for k in "FIW"])
    device = constraints.homes(graph, machine)
    time = constraints.durations(graph, machine)[ops, homes]
    time = time + machine.overhead * schedule.hand_offs(graph, device)[ops]
    sent = np.zeros(graph.num_ops)
    np.maximum.at(sent, graph.edges[:, 0], schedule.transfer_times(graph, machine, device))
    memory = graph.memory[ops]
    memory[0] = -memory[1:].sum(axis=0)
    # The graph has no whole backward, so room is kept for one input gradient that adds memory.
    held = np.bincount(device, graph.memory, homes.max() + 1)
    held += [memory[1, homes == home].max(initial=0) for home in range(len(held))]
    tables = (np.vstack([t, t[1:].sum(axis=0)])[None] for t in (time, memory, sent[ops]))
    none = np.zeros((1, len(homes)))
    return StageCosts(
        next(tables), next(tables), next(tables), held[None], none, none == 0, held[None]
    )
