"""A whole pipeline: its cuts, its placement and its order."""

import dataclasses
import itertools
import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsched.formats import text
from jaxsched.pipelines import hand_made, layers, replay, stages
from jaxsched.pipelines import order as orders
from jaxsched.pipelines.layers import Layers, StageCosts
from jaxsched.pipelines.order import KINDS, Order
from jaxsched.problem import hardware as hardwares
from jaxsched.problem import schedule
from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import Hardware, expand
from jaxsched.problem.result import Result
from jaxsched.problem.schedule import Baseline, Schedule
from jaxsched.utils.errors import InputError, located
from jaxsched.utils.files import PathLike

FORMAT_VERSION = 1
USUAL = "even 1F1B"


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

    @property
    def microbatches(self) -> int:
        """How many a step has."""
        return sum("F" in action for row in self.order for action in row) // len(self.stages)

    def to_dict(self) -> dict[str, Any]:
        """Returns the content of a plan file."""
        others = [{name: getattr(one, name) for name in _OWN_FIELDS} for one in self.alternatives]
        fields = {**vars(self), "hardware": hardwares.to_json(self.hardware)}
        return {"format_version": FORMAT_VERSION, **fields, "alternatives": others}

    def torchtitan(self, csv_path: PathLike) -> dict[str, Any]:
        """Returns torchtitan's `parallelism` settings, given where the order is saved for PyTorch.

        Raises:
          InputError: torchtitan cannot lay out these stages.
        """
        ranks = len(self.order)
        if stages.is_placed(self.devices, "interleaved"):
            name = "Interleaved1F1B" if len(self.stages) > ranks else "1F1B"
        elif len(self.stages) == 2 * ranks and stages.is_placed(self.devices, "v"):
            name = "ZBVZeroBubble"
        else:
            raise InputError(
                "torchtitan cannot express this plan: it places stages in a loop, or two on each "
                "rank in a V; one of the plan's alternatives may do"
            )
        return {
            "pipeline_parallel_degree": ranks,
            "pipeline_parallel_schedule": name,  # it only lays out the stages
            "pipeline_parallel_schedule_csv": str(csv_path),
            "pipeline_parallel_module_fqns_per_model_part": self.stages,
            "num_pp_microbatches": self.microbatches,
        }


_OWN_FIELDS = ("stages", "devices", "order", "makespan", "peak_memory", "source")


def make(
    table: Layers, hardware: Hardware, counts: Sequence[int], order: Order, source: str
) -> PipelinePlan:
    """Returns the plan whose stages have `counts` layers, with its exact time and memory."""
    homes, names = orders.homes(order), (row["name"] for row in table.rows)
    if len(counts) != len(homes) or min(counts) < 1 or sum(counts) != len(table.rows):
        raise InputError(
            f"the order has {len(homes)} stages and the table {len(table.rows)} layers, which "
            f"stages of {', '.join(map(str, counts))} layers do not match"
        )
    costs, waves = _costs(table, hardware, counts, order), replay.Replay(order)
    return PipelinePlan(
        stages=[list(itertools.islice(names, count)) for count in counts],
        devices=homes,
        order=[list(map(str, row)) for row in order],
        makespan=float(waves.makespans(costs)[0]),
        peak_memory=waves.peaks(costs)[0].tolist(),
        source=source,
        layers=table.rows,
        hardware=hardware,
    )


def even_counts(num_layers: int, num_stages: int) -> list[int]:
    """Returns as nearly the same number of layers for each stage as can be."""
    return [len(part) for part in np.array_split(range(num_layers), num_stages)]


def usual(plan: PipelinePlan) -> PipelinePlan:
    """Returns 1F1B with even stages, whether it fits or not."""
    ranks = len(plan.order)
    order = hand_made.one_forward_one_backward(range(ranks), plan.microbatches)
    return make(
        layers.load(plan.layers), plan.hardware, even_counts(len(plan.layers), ranks), order, USUAL
    )


def fits(plan: PipelinePlan) -> bool:
    """Whether no rank passes its limit."""
    return bool(replay.fits(np.array(plan.peak_memory), expand(plan.hardware, len(plan.order))))


def lower_bound(plan: PipelinePlan) -> float:
    """Returns the time of the work shared evenly, which no plan can beat."""
    times = layers.load(plan.layers).columns
    backward = np.minimum(times["backward"], times["input_gradient"] + times["weight_gradient"])
    speed = expand(plan.hardware, len(plan.order)).speeds.sum()
    return float(plan.microbatches * (times["forward"] + backward).sum() / speed)


def as_result(plan: PipelinePlan) -> tuple[Result, dict[str, Baseline]]:
    """Returns the plan as the one schedule of a graph, and what to show beside it."""
    order, table, other = orders.parse(plan.order), layers.load(plan.layers), usual(plan)
    counts, speeds = list(map(len, plan.stages)), expand(plan.hardware, len(order)).speeds
    costs = _costs(table, dataclasses.replace(plan.hardware, overhead=0), counts, order)
    sizes = table.columns["size"][np.cumsum(counts) - 1]
    runtimes, memory, edges = {}, {}, []
    names = {one._replace(kind=one.kind.replace("B", "I")): str(one) for r in order for one in r}
    for rank, row in enumerate(order):
        for action in row:
            place = 0, list(KINDS).index(action.kind), action.stage
            runtimes[str(action)] = {rank: costs.time[place] * speeds[rank]}
            memory[str(action)] = costs.memory[place] + costs.held[0, rank] * (action == row[0])
            for source in replay.needs(action, len(counts)):
                size = sizes[min(source.stage, action.stage)] * (source.stage != action.stage)
                edges.append((names[source], str(action), size))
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
    plan = make(table, hardware, list(map(len, cut)), orders.parse(rows), source)
    if plan.stages != cut or plan.devices != record.get("devices"):
        raise InputError("the stages must be the layers in order, on the devices that run them")
    return plan


def _costs(table: Layers, hardware: Hardware, counts: Sequence[int], order: Order) -> StageCosts:
    shape = orders.homes(order), orders.microbatches(order)
    return layers.stage_costs(table, expand(hardware, len(order)), *shape, np.array([counts]))
