"""A whole pipeline: its cuts, its placement and its order."""

import dataclasses
import functools
import itertools
import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxsched.formats import text
from jaxsched.pipelines import hand_made, layers, posting, replay, trainers
from jaxsched.pipelines import order as orders
from jaxsched.pipelines.costs import WHOLE, Cuts, StageCosts, stage_costs
from jaxsched.pipelines.layers import Layers
from jaxsched.pipelines.order import KINDS, Order
from jaxsched.pipelines.replay import Replay
from jaxsched.problem import hardware as hardwares
from jaxsched.problem import schedule
from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import Hardware, expand
from jaxsched.problem.result import Result
from jaxsched.problem.schedule import Baseline, Schedule
from jaxsched.utils.errors import InputError, brief, located
from jaxsched.utils.files import PathLike

FORMAT_VERSION = 2  # 1 had no recomputation
USUAL = "even 1F1B"
_CLEARLY = 1 + 1e-9  # faster, and not by rounding


@dataclasses.dataclass(frozen=True, kw_only=True)
class PipelinePlan:
    """One step of pipeline-parallel training, as PyTorch runs it.

    Attributes:
      stages: The names of the layers in each stage.
      devices: The device of each stage, which is its rank.
      order: Each rank's actions, such as "2F0".
      makespan: The time of a step, under `hardware`.
      peak_memory: The most that each rank holds.
      source: "search", or PyTorch's name for the order.
      layers: The table's rows.
      hardware: The model of the machine.
      alternatives: Other plans that fit, fastest first, with other placements or PyTorch's orders.
      recomputed: The names of the layers that keep only their input, and run again in the backward.
    """

    stages: list[list[str]]
    devices: list[int]
    order: list[list[str]] = dataclasses.field(repr=False)
    makespan: float
    peak_memory: list[float]
    source: str
    layers: list[dict[str, Any]] = dataclasses.field(repr=False)
    hardware: Hardware
    alternatives: list["PipelinePlan"] = dataclasses.field(default_factory=list, repr=False)
    recomputed: list[str] = dataclasses.field(default_factory=list)

    @property
    def microbatches(self) -> int:
        """How many a step has."""
        return sum("F" in action for row in self.order for action in row) // len(self.stages)

    @functools.cached_property
    def queued_makespan(self) -> float:
        """The time of a step if each rank's transfers wait for each other, as under NCCL."""
        return posted(self).makespan

    def to_dict(self) -> dict[str, Any]:
        """Returns the content of a plan file."""
        others = [{name: getattr(one, name) for name in _OWN_FIELDS} for one in self.alternatives]
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        fields |= {"hardware": hardwares.to_json(self.hardware, with_lifetimes=False)}
        return {"format_version": FORMAT_VERSION, **fields, "alternatives": others}

    def torchtitan(self, csv_path: PathLike) -> dict[str, Any]:
        """Returns torchtitan 0.4's `parallelism` settings, given where PyTorch's CSV is saved.

        Raises:
          InputError: torchtitan cannot lay out these stages.
        """
        return trainers.torchtitan(self._outline(), str(csv_path))

    def megatron(self) -> str:
        """Returns the value of Megatron's `--pipeline-model-parallel-layout`.

        Raises:
          InputError: Megatron cannot run this plan. The message says why.
        """
        return trainers.megatron(self._outline())

    def _outline(self) -> trainers.Outline:
        order = orders.parse(self.order)
        return trainers.Outline(
            self.stages, self.devices, order, self.microbatches, self.recomputed
        )


_OWN_FIELDS = ("stages", "devices", "order", "makespan", "peak_memory", "source", "recomputed")


def make(table: Layers, hardware: Hardware, cuts: Cuts, order: Replay, source: str) -> PipelinePlan:
    """Returns the plan with the one row of `cuts`, with its exact time and memory."""
    check_hardware(hardware)
    homes, counts = orders.homes(order.order), cuts.counts[0].tolist()
    if len(counts) != len(homes) or min(counts) < 1 or sum(counts) != len(table.rows):
        raise InputError(
            f"the order has {len(homes)} stages and the table {len(table.rows)} layers, which "
            f"stages of {', '.join(map(str, counts))} layers do not match"
        )
    for stage in np.repeat(range(len(counts)), counts)[cuts.recomputed[0]]:
        if order.splits[stage]:
            raise InputError(f"stage {stage} recomputes a layer, so its backwards must be whole")
    costs, names = _costs(table, hardware, cuts, order.order), [row["name"] for row in table.rows]
    ends = itertools.accumulate(counts, initial=0)
    return PipelinePlan(
        stages=[names[start:end] for start, end in itertools.pairwise(ends)],
        devices=homes,
        order=[list(map(str, row)) for row in order.order],
        makespan=float(order.makespans(costs)[0]),
        peak_memory=order.peaks(costs)[0].tolist(),
        source=source,
        layers=table.rows,
        hardware=hardware,
        recomputed=list(itertools.compress(names, cuts.recomputed[0])),
    )


def even_counts(num_layers: int, num_stages: int) -> list[int]:
    """Returns as nearly the same number of layers for each stage as can be."""
    return [len(part) for part in np.array_split(range(num_layers), num_stages)]


def usual(plan: PipelinePlan) -> PipelinePlan:
    """Returns 1F1B with even stages, whether it fits or not."""
    ranks = len(plan.order)
    order = hand_made.one_forward_one_backward(range(ranks), plan.microbatches)
    cuts = Cuts.single(even_counts(len(plan.layers), ranks))
    return make(layers.load(plan.layers), plan.hardware, cuts, Replay(order), USUAL)


def fits(plan: PipelinePlan) -> bool:
    """Whether no rank passes its limit."""
    return bool(replay.fits(np.array(plan.peak_memory), expand(plan.hardware, len(plan.order))))


def fastest(ranked: Sequence[PipelinePlan], time: Callable[[PipelinePlan], float]) -> PipelinePlan:
    """Returns the plan of least `time`, which is never below the makespans by which they rank."""
    best, least = ranked[0], time(ranked[0])
    for plan in ranked[1:]:
        if plan.makespan * _CLEARLY < least and (own := time(plan)) * _CLEARLY < least:
            best, least = plan, own
    return best


def lower_bound(plan: PipelinePlan) -> float:
    """Returns the time of the work shared evenly, which no plan can beat."""
    times = layers.load(plan.layers).columns
    backward = np.minimum(times["backward"], times["input_gradient"] + times["weight_gradient"])
    speed = expand(plan.hardware, len(plan.order)).speeds.sum()
    return float(plan.microbatches * (times["forward"] + backward).sum() / speed)


def posted(plan: PipelinePlan, *, by_pytorch: bool = False) -> posting.Posted:
    """Returns the step with its sends and receives, where `Rank` or else PyTorch posts them."""
    order, cuts = orders.parse(plan.order), _cuts(plan.stages, plan.recomputed)
    post = posting.by_turns if by_pytorch else posting.in_order_of_time
    return post(order, _costs(layers.load(plan.layers), plan.hardware, cuts, order))


def as_result(plan: PipelinePlan) -> tuple[Result, dict[str, Baseline]]:
    """Returns the plan as the one schedule of a graph, and what to show beside it."""
    order, table, other = orders.parse(plan.order), layers.load(plan.layers), usual(plan)
    counts, speeds = list(map(len, plan.stages)), expand(plan.hardware, len(order)).speeds
    costs = _costs(
        table,
        dataclasses.replace(plan.hardware, overhead=0),
        _cuts(plan.stages, plan.recomputed),
        order,
    )
    sizes = table.columns["size"][np.cumsum(counts) - 1]
    runtimes, memory, edges = {}, {}, []
    names = {one._replace(kind=one.kind.replace("B", "I")): str(one) for r in order for one in r}
    for rank, row in enumerate(order):
        for previous, action in zip([None, *row], row, strict=False):
            place = 0, list(KINDS).index(action.kind), action.stage
            runtimes[str(action)] = {rank: costs.time[place] * speeds[rank]}
            memory[str(action)] = costs.memory[place] + costs.held[0, rank] * (action == row[0])
            if place[1] == WHOLE:  # a graph's ops hold nothing for a moment, so the one before does
                memory[str(previous)] += costs.rebuilt[0, action.stage]
                memory[str(action)] -= costs.rebuilt[0, action.stage]
            for source in replay.needs(action, len(counts)):
                size = sizes[min(source.stage, action.stage)] * (source.stage != action.stage)
                edges.append((names[source], str(action), size))
        memory[str(row[-1])] += max(costs.update[0, rank] - costs.held[0, rank], 0)
    graph = Graph(runtimes, edges, memory=memory)

    def as_schedule(one: PipelinePlan) -> Schedule:
        speedup = schedule.speedup(graph, one.makespan)
        return Schedule([list(row) for row in one.order], one.makespan, speedup, source=one.source)

    best, bound = as_schedule(plan), lower_bound(plan)
    result = Result(graph=graph, hardware=plan.hardware, candidates=[best], lower_bound=bound)
    return result, {USUAL: Baseline(as_schedule(other), fits(other))}


def dumps(plan: PipelinePlan) -> str:
    """Returns the plan file's text."""
    return json.dumps(plan.to_dict(), allow_nan=False) + "\n"


def load_plan(path: PathLike) -> PipelinePlan:
    """Reads a plan file, and works out its times and memory again.

    Args:
      path: A file that `--plan` or `save_result` wrote.

    Returns:
      The plan, with its alternatives.

    Raises:
      InputError: With the file, the place in it and the cause.
    """
    with located(path):
        document = text.read_json(path)
        text.check_version(document, FORMAT_VERSION)
        table = layers.load(text.field(document, "layers", list, "the plan"))
        hardware = hardwares.from_json(document.get("hardware", {}))
        records = [document, *text.field(document, "alternatives", list, "the plan", [])]
        plan, *others = (_read(record, table, hardware) for record in records)
        return dataclasses.replace(plan, alternatives=others)


def _read(record: Any, table: Layers, hardware: Hardware) -> PipelinePlan:
    cut, rows = (text.field(record, name, list, "the plan") for name in ("stages", "order"))
    if not all(isinstance(part, list) for part in (*cut, *rows)):
        raise InputError('"stages" and "order" must each be a list of lists')
    source = text.field(record, "source", str, "the plan", "")
    recomputed = text.field(record, "recomputed", list, "the plan", [])
    for name in (name for name in recomputed if not any(name in stage for stage in cut)):
        raise InputError(f"the recomputed layer {brief(name)} is in no stage")
    plan = make(table, hardware, _cuts(cut, recomputed), Replay(orders.parse(rows)), source)
    if plan.stages != cut or plan.devices != record.get("devices"):
        raise InputError("the stages must be the layers in order, on the devices that run them")
    return plan


def _cuts(stages: list[list[str]], recomputed: Sequence[str]) -> Cuts:
    chosen = [name in recomputed for stage in stages for name in stage]
    return Cuts.single(list(map(len, stages)), np.array(chosen, bool))


def check_hardware(hardware: Hardware) -> None:
    """Refuses what a table of layers cannot obey."""
    if hardware.lifetimes:
        raise InputError("lifetimes are for graphs; a table of layers states its own activations")


def _costs(table: Layers, hardware: Hardware, cuts: Cuts, order: Order) -> StageCosts:
    shape = orders.homes(order), orders.microbatches(order)
    return stage_costs(table, expand(hardware, len(order)), *shape, cuts)
