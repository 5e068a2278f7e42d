"""A plan in the settings of torchtitan and of Megatron."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxsched.pipelines import hand_made, stages
from jaxsched.pipelines.order import Order
from jaxsched.utils.errors import InputError, brief

_BLOCK = re.compile(r"(.*\D)\d+")


class Outline(NamedTuple):
    """What another trainer needs of a plan."""

    stages: list[list[str]]
    homes: list[int]
    order: Order
    microbatches: int
    recomputed: Sequence[str]


def torchtitan(plan: Outline, csv_path: str) -> dict[str, Any]:
    """Returns the `parallelism` settings of torchtitan 0.4."""
    ranks = len(plan.order)
    _refuse_recomputation(plan, "torchtitan")
    if stages.is_placed(plan.homes, "interleaved"):
        name = "Interleaved1F1B" if len(plan.stages) > ranks else "1F1B"
    elif len(plan.stages) == 2 * ranks and stages.is_placed(plan.homes, "v"):
        name = "ZBVZeroBubble"
    else:
        raise InputError(
            "torchtitan cannot express this plan: it places stages in a loop, or two on each "
            "rank in a V; one of the plan's alternatives may do"
        )
    return {
        "pipeline_parallel_degree": ranks,
        "pipeline_parallel_schedule": name,  # it only lays out the stages
        "pipeline_parallel_schedule_csv": csv_path,
        "pipeline_parallel_module_fqns_per_model_part": plan.stages,
        "num_pp_microbatches": plan.microbatches,
    }


def megatron(plan: Outline) -> str:
    """Returns the value of `--pipeline-model-parallel-layout`."""
    ranks = len(plan.order)
    _refuse_recomputation(plan, "Megatron")
    if not stages.is_placed(plan.homes, "interleaved"):
        raise InputError("Megatron cannot express this plan: it places stages in a loop, not a V")
    if len(plan.stages) > ranks and plan.microbatches % ranks:
        raise InputError(
            f"Megatron cannot express this plan: it interleaves microbatches in groups of {ranks}, "
            f"and there are {plan.microbatches}"
        )
    if plan.order != hand_made.one_forward_one_backward(plan.homes, plan.microbatches):
        raise InputError(
            "Megatron cannot express this plan: it runs only 1F1B or its interleaved form, "
            "as one of the plan's alternatives may"
        )
    parts = [{0: "", 1: "t"}.get(count, f"t*{count}") for count in _count_blocks(plan.stages)]
    return f"E{'|'.join(parts)}L"


def _count_blocks(cut: list[list[str]]) -> list[int]:
    """Returns each stage's decoder layers, which are the rows with a number after one stem."""
    matches = [[_BLOCK.fullmatch(name) for name in stage] for stage in cut]
    stems = {match[1] for stage in matches for match in stage if match}
    if len(stems) != 1:
        raise InputError(
            "Megatron's layout has one kind of layer between the embedding and the loss, so those "
            f"must be named alike, such as layers.0; the stems are {brief(sorted(stems))}"
        )
    shape = "|".join("".join("t" if match else "x" for match in stage) for stage in matches)
    if not re.fullmatch(r"x*[t|]*x*", shape):
        raise InputError(
            "Megatron cannot express this plan: all that is no decoder layer must be at the start "
            "of the first stage, or at the end of the last"
        )
    return [stage.count("t") for stage in shape.split("|")]


def _refuse_recomputation(plan: Outline, trainer: str) -> None:
    if plan.recomputed:
        raise InputError(
            f"{trainer} cannot express this plan: its settings do not choose the layers to "
            "recompute one by one"
        )
