"""The operations and the peak memory of `Graph.from_torch`, over what PyTorch measures."""

import math
from typing import Any
from unittest import mock

import torch

import jaxsched
from experiments.harness import runs
from experiments.memory import torch_models
from jaxsched import Graph, Hardware
from jaxsched.problem.costs import roofline


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    sizes = run.choose(smoke=(128, 2, 4), cpu=(512, 6, 8))
    rows = [_row(kind, sizes) for kind in ("convolutional", "encoder", "decoder")]
    run.publish("torch_graphs", rows, rows)


def _row(kind: str, sizes: tuple[int, int, int]) -> dict[str, Any]:
    with torch.device("meta"):
        module, keywords = getattr(torch_models, kind)(*sizes)
    # With memory that takes no time, an op's runtime tells its operations.
    with mock.patch.object(roofline, "BYTES_PER_SECOND", math.inf):
        graph = Graph.from_torch(module, **keywords)
    arithmetic = (graph.runtimes - roofline.OVERHEAD_SECONDS).clip(0).sum()
    result = jaxsched.schedule(graph, 1, hardware=Hardware(lifetimes=True), sampler="list")
    real = getattr(torch_models, kind)(*sizes)
    measured = real.peak(exported=True)
    return {
        "model": kind,
        "ops": graph.num_ops,
        "operations": arithmetic * roofline.FLOPS_PER_SECOND / real.operations(),
        "measured peak, MB": measured / 1e6,
        "peak": result.peak_memory[0] / measured,
        "the same over eager mode's": result.peak_memory[0] / real.peak(exported=False),
    }


if __name__ == "__main__":
    runs.launch(main)
