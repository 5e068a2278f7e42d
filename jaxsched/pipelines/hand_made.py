"""The usual hand-made schedule of a pipeline: one forward, one backward (1F1B)."""

from collections.abc import Sequence

from jaxsched.pipelines.stages import ACTIONS, StageAction, actions
from jaxsched.problem import constraints, schedule
from jaxsched.problem.graph import Graph, OpId, named_edges, op_attributes
from jaxsched.problem.hardware import Machine
from jaxsched.problem.schedule import Baseline, Schedule
from jaxsched.utils.errors import InputError


def baseline(graph: Graph, machine: Machine) -> Baseline | None:
    """Returns 1F1B, if the graph is a pipeline with each stage pinned to a device."""
    named, homes = actions(graph.ids), constraints.homes(graph, machine).tolist()
    if not named or min(homes) < 0:
        return None
    places = sorted({(action.stage, home) for action, home in zip(named, homes, strict=True)})
    microbatches = len(named) // (len(ACTIONS) * len(places))
    device_lists = one_forward_one_backward([home for _, home in places], microbatches)
    device_lists += [[]] * (len(machine.speeds) - len(device_lists))
    try:
        graph = with_whole_backwards(graph)
        order, device = schedule.linearise(graph, device_lists)
    except InputError:  # it has other ops or edges than a pipeline's
        return None
    makespan = float(schedule.timeline(graph, machine, device_lists).finish.max())
    peaks = constraints.peak_memory(graph, len(machine.speeds), order[None], device[None])
    usual = Schedule(device_lists, makespan, schedule.speedup(graph, makespan), source="1F1B")
    return Baseline(usual, not constraints.overfull(graph, machine, peaks).any())


def one_forward_one_backward(homes: Sequence[int], microbatches: int) -> list[list[OpId]]:
    """Returns each device's list under 1F1B, which runs a weight gradient right after its input's.

    With several stages on a device, this is the interleaved form of Narayanan et al. (2021), which
    takes microbatches through each stage in groups of as many as there are devices.
    """
    devices, device_lists = max(homes) + 1, []
    is_interleaved = all(home == stage % devices for stage, home in enumerate(homes))
    if not is_interleaved or (len(homes) > devices and microbatches % devices):
        return _by_stage(homes, microbatches)
    groups = [range(k, min(k + devices, microbatches)) for k in range(0, microbatches, devices)]
    for device in range(devices):
        own = range(device, len(homes), devices)
        forwards, backwards = (
            [(stage, k) for group in groups for stage in stages for k in group]
            for stages in (own, own[::-1])
        )
        later = devices - 1 - device
        warm_up = later if len(own) == 1 else 2 * later + (len(own) - 1) * devices
        turns = [(turn, StageAction(s, "F", k)) for turn, (s, k) in enumerate(forwards)]
        for turn, (stage, k) in enumerate(backwards, warm_up):
            turns += [(turn, StageAction(stage, kind, k)) for kind in "IW"]
        device_lists.append(_in_turn(turns))
    return device_lists


def with_whole_backwards(graph: Graph) -> Graph:
    """Returns the pipeline as 1F1B runs it: a gradient is sent on only after the weights' too."""
    edges, named = [], dict(zip(graph.ids, actions(graph.ids) or [], strict=True))
    for source, target, size in named_edges(graph):
        made, used = named[source], named[target]
        is_sent_back = made.kind == used.kind == "I" and made.stage != used.stage
        edges.append((str(made._replace(kind="W")) if is_sent_back else source, target, size))
    runtimes = [record["runtime"] for record in op_attributes(graph)]
    memory = dict(zip(graph.ids, graph.memory, strict=True))
    return Graph(zip(graph.ids, runtimes, strict=True), edges, memory=memory)


def _by_stage(homes: Sequence[int], microbatches: int) -> list[list[OpId]]:
    """Runs 1F1B as if each stage had a device, and merges the stages of a device by their ticks."""
    turns: list[list[tuple[int, StageAction]]] = [[] for _ in range(max(homes) + 1)]
    for stage, home in enumerate(homes):
        for k in range(microbatches):
            backward = 2 * len(homes) - 1 - stage + 2 * k
            turns[home].append((stage + 2 * k, StageAction(stage, "F", k)))
            turns[home] += [(backward, StageAction(stage, kind, k)) for kind in "IW"]
    return list(map(_in_turn, turns))


def _in_turn(turns: list[tuple[int, StageAction]]) -> list[OpId]:
    return [str(action) for _, action in sorted(turns, key=lambda entry: entry[0])]
