"""One rank of `in_pytorch`: WORKLOAD RANK RANKS WIDTH ROUNDS FOLDER. Rank 0 prints the results."""

import functools
import json
import sys
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

import jaxsched
from experiments.pipelines.models import WORKLOADS, TorchWorkload
from jaxsched import PipelinePlan, pytorch
from jaxsched.pipelines import plan as plans
from jaxsched.pytorch import meters, ranks
from jaxsched.search.noise import pairing

_CPU = torch.device("cpu")
_SEARCHED, _HAND_MADE = 3, 3  # plans of each kind to time


def main(name: str, width: int, rounds: int) -> dict[str, Any]:
    """Profiles, plans, measures, and then times the winner afresh beside the others."""
    torch.manual_seed(0)
    workload = WORKLOADS[name](width)
    found = _plans(workload, rounds)
    searched = [plan for plan in found if plan.source == "search"][:_SEARCHED]
    hand_made = [plan for plan in found if plan.source != "search"][:_HAND_MADE]
    given = workload.modules, workload.loss_fn, workload.inputs, workload.target
    ours = pytorch.fastest_plan([*searched, *hand_made], *given, seconds=rounds)
    field = {plans.USUAL: plans.usual(ours), "ours": ours}
    field |= {f"{plan.source} x{len(plan.stages) // len(plan.order)}": plan for plan in hand_made}
    timers, results = {}, {}
    for label, plan in field.items():
        rank, memory = _weigh(plan, workload)
        timers[label] = functools.partial(ranks.time_step, rank, workload.inputs, workload.target)
        results[label] = {
            "source": plan.source,
            "layers": list(map(len, plan.stages)),
            "predicted": plan.makespan,
            "memory over stated": max(_gather(memory / plan.peak_memory[dist.get_rank()])),
        }
        if label == "ours":
            results[label]["gradient error"] = max(_gather(_gradient_error(rank, workload)))
    for label, seconds in pairing.interleave(timers, rounds, np.random.default_rng(0)).items():
        results[label]["seconds"] = seconds.tolist()
    return results


def _plans(workload: TorchWorkload, repeats: int) -> list[PipelinePlan]:
    """All ranks profile at once, since they will compete for the machine in a step too."""
    inputs, target = (
        values.chunk(workload.microbatches)[0] for values in (workload.inputs, workload.target)
    )
    repeats = max(repeats // dist.get_world_size(), 1)
    dist.barrier()
    own = pytorch.profile_layers(
        workload.modules, inputs, target, workload.loss_fn, repeats=repeats, optimiser_states=0
    )
    rows = [
        row | {name: np.mean([copy[name] for copy in copies]) for name in row if name != "name"}
        for row, *copies in zip(own, *_gather(own), strict=True)
    ]
    hardware, found = pytorch.measure_links(), None
    if dist.get_rank() == 0:
        plan = jaxsched.plan_pipeline(
            rows,
            dist.get_world_size(),
            microbatches=workload.microbatches,
            hardware=hardware,
        )
        found = [plan, *plan.alternatives]
    return _gather(found)[0]


def _weigh(plan: PipelinePlan, workload: TorchWorkload) -> tuple[pytorch.Rank, int]:
    """Returns the rank, and the most that it has held by the end of its second step."""
    torch.nn.ModuleList(workload.modules).zero_grad()
    with meters.weighed(_CPU) as usage:
        rank = pytorch.Rank(plan, workload.modules, workload.loss_fn)
        for _ in range(2):
            rank.modules.zero_grad()
            rank.step(workload.inputs, workload.target)
    return rank, usage.peak + sum(weight.nbytes for weight in rank.modules.parameters())


def _gradient_error(rank: pytorch.Rank, workload: TorchWorkload) -> float:
    """Returns the largest difference from the gradients without a pipeline, as a share of those."""
    weights: list[Any] = list(rank.modules.parameters())
    loss = workload.loss_fn(
        torch.nn.Sequential(*workload.modules)(workload.inputs), workload.target
    )
    pairs = zip(weights, torch.autograd.grad(loss, weights), strict=True)
    return max(float((w.grad - plain).abs().max() / plain.abs().max()) for w, plain in pairs)


def _gather(value: Any) -> list[Any]:
    values = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


if __name__ == "__main__":
    number, size, width, rounds = map(int, sys.argv[2:6])
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{sys.argv[6]}/store", rank=number, world_size=size)
    results = main(sys.argv[1], width, rounds)
    dist.destroy_process_group()
    if number == 0:
        print(json.dumps(results))
