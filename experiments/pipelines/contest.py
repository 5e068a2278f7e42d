"""What each rank does to profile a model, plan it, and time the plan beside PyTorch's orders."""

import functools
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

import jaxsched
from experiments.harness import runs
from experiments.pipelines.models import TorchWorkload
from experiments.pipelines.processes import gather
from jaxsched import PipelinePlan, pytorch
from jaxsched.pipelines import plan as plans
from jaxsched.pytorch.measuring import meters
from jaxsched.pytorch.running import ranks
from jaxsched.search.noise import pairing

_SEARCHED, _HAND_MADE = 3, 3  # plans of each kind to time


def profile(workload: TorchWorkload, repeats: int) -> list[dict[str, Any]]:
    """All ranks profile at once, since they will compete for the machine in a step too."""
    one = workload.microbatch()
    dist.barrier()
    own = pytorch.profile_layers(
        one.modules, one.inputs, one.target, one.loss_fn, keywords=one.keywords, repeats=repeats
    )
    return [
        row | {name: np.mean([copy[name] for copy in copies]) for name in row if name != "name"}
        for row, *copies in zip(own, *gather(own), strict=True)
    ]


def plan(workload: TorchWorkload, rows: list[dict[str, Any]], **options: Any) -> PipelinePlan:
    """Returns rank 0's plan on every rank."""
    size, found = dist.get_world_size(), None
    if dist.get_rank() == 0:
        found = jaxsched.plan_pipeline(rows, size, microbatches=workload.microbatches, **options)
    return gather(found)[0]


def field(workload: TorchWorkload, best: PipelinePlan, seconds: float) -> dict[str, PipelinePlan]:
    """Returns the plan that measures fastest as `ours`, with 1F1B and the best hand-made ones."""
    found = [best, *best.alternatives]
    searched = [one for one in found if one.source == "search"][:_SEARCHED]
    hand_made = [one for one in found if one.source != "search"][:_HAND_MADE]
    given = workload.modules, workload.loss_fn, workload.inputs, workload.target
    ours = pytorch.fastest_plan(
        [*searched, *hand_made], *given, keywords=workload.keywords, seconds=seconds
    )
    others = {f"{one.source} x{len(one.stages) // len(one.order)}": one for one in hand_made}
    return {plans.USUAL: plans.usual(ours), "ours": ours, **others}


def race(workload: TorchWorkload, field: dict[str, PipelinePlan], rounds: int) -> dict[str, Any]:
    """Weighs each plan, and then times them all in paired rounds."""
    timers, results = {}, {}
    for label, one in field.items():
        rank, peaks = _weigh(one, workload)
        timers[label] = functools.partial(
            ranks.time_step, rank, workload.inputs, workload.target, **workload.keywords
        )
        results[label] = {
            "source": one.source,
            "layers": list(map(len, one.stages)),
            "recomputed": len(one.recomputed),
            "predicted": one.makespan,
            "peak": max(peaks),
            "peaks": peaks,
            "stated peaks": one.peak_memory,
            "memory over stated": max(np.divide(peaks, one.peak_memory)),
        }
    for label, seconds in pairing.interleave(timers, rounds, np.random.default_rng(0)).items():
        results[label]["seconds"] = seconds.tolist()
    return results


def table(results: dict[str, Any]) -> list[dict[str, Any]]:
    """Returns a row for each plan of a race."""
    return [
        {
            "plan": f"ours ({one['source']})" if label == "ours" else label,
            "layers": " ".join(map(str, one["layers"])),
            "recomputed": one["recomputed"],
            "ms": round(1e3 * np.median(one["seconds"])),
            "ours over it": runs.ratio(results["ours"]["seconds"], one["seconds"]),
            "predicted over measured": f"{one['predicted'] / np.median(one['seconds']):.2f}",
            "peak, MB": round(one["peak"] / 1e6),
            "memory over stated": f"{one['memory over stated']:.2f}",
        }
        for label, one in results.items()
    ]


def _weigh(plan: PipelinePlan, workload: TorchWorkload) -> tuple[pytorch.Rank, list[int]]:
    """Returns the rank, and the most that each holds in two steps of AdamW that change nothing."""
    workload.modules.zero_grad()
    with meters.weighed(torch.device("cpu")) as usage:
        rank = pytorch.Rank(plan, workload.modules, workload.loss_fn)
        optimiser = torch.optim.AdamW(rank.modules.parameters(), lr=0)
        for _ in range(2):
            optimiser.zero_grad()
            rank.step(workload.inputs, workload.target, **workload.keywords)
            optimiser.step()
    return rank, gather(usage.peak + sum(weight.nbytes for weight in rank.modules.parameters()))
