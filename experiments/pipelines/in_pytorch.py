"""Plans for small chains of layers, in gloo processes on loopback. It needs an idle machine."""

from typing import Any

import torch

from experiments.harness import runs
from experiments.pipelines import contest, processes
from experiments.pipelines.models import WORKLOADS, TorchWorkload
from jaxsched import PipelinePlan, pytorch

_ASLEEP = "sleeping"  # its tensors are a few bytes, so its memory says nothing
_RANKS = {"language model": 2, "unlike layers": 2, _ASLEEP: 8}


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    results = {}
    for name in run.choose(smoke=["language model"], cpu=list(_RANKS)):
        sizes = run.choose(smoke=(8, 3), cpu=(256, 11 if name == _ASLEEP else 25))
        results[name] = run.remember(
            f"in_pytorch_{name}", processes.on_ranks, _RANKS[name], in_rank, name, *sizes
        )
    rows = [
        {"model": name} | row for name, found in results.items() for row in contest.table(found)
    ]
    errors = [
        {"model": n, "gradient error": f"{r['ours']['gradient error']:.0e}"}
        for n, r in results.items()
    ]
    run.publish("in_pytorch", results, rows, errors)


def in_rank(name: str, width: int, rounds: int) -> dict[str, Any]:
    """Profiles, plans, measures, and then times the winner afresh beside the others."""
    workload = WORKLOADS[name](width)
    rows = contest.profile(workload, repeats=max(rounds // _RANKS[name], 1))
    best = contest.plan(workload, rows, hardware=pytorch.measure_links())
    field = contest.field(workload, best, seconds=rounds)
    results = contest.race(workload, field, rounds)
    results["ours"]["gradient error"] = max(
        processes.gather(_gradient_error(field["ours"], workload))
    )
    return results


def _gradient_error(plan: PipelinePlan, workload: TorchWorkload) -> float:
    """Returns the largest difference from the gradients without a pipeline, as a share of those."""
    workload.modules.zero_grad()
    rank = pytorch.Rank(plan, workload.modules, workload.loss_fn)
    rank.step(workload.inputs, workload.target)
    weights: list[Any] = list(rank.modules.parameters())
    loss = workload.loss_fn(workload.modules(workload.inputs), workload.target)
    pairs = zip(weights, torch.autograd.grad(loss, weights), strict=True)
    return max(float((w.grad - plain).abs().max() / plain.abs().max()) for w, plain in pairs)


if __name__ == "__main__":
    runs.launch(main)
