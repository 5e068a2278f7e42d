"""What each sampler finds for its wall time, once compiled. Run it on an idle machine."""

import time
from typing import Any

import numpy as np

import jaxsched
from experiments import harness
from jaxsched import Graph, Hardware
from jaxsched.datasets.families import random_graph
from jaxsched.plots.figures import new_figure

_HARDWARE = Hardware(bandwidth=1)
_SAMPLES = [{"samples": count} for count in (256, 1024)]
_EFFORTS: dict[str, list[dict[str, Any]]] = {
    "auto": [{"samples": count} for count in (512, 2048)],
    "gflownet": _SAMPLES,
    "random_list": _SAMPLES,
    "heft": [{}],
    "brkga": [{"samples": count} for count in (100, 500)],
    "cpsat": [{"time_limit": seconds} for seconds in (1.0, 10.0)],
}


def main(run: harness.Run) -> None:
    """Runs the experiment."""
    sizes = run.choose(smoke=(20,), cpu=(50, 300, 1000))
    figure, panels = new_figure(12, 3.8, len(sizes), squeeze=False)
    results, table = {}, []
    for ops, axes in zip(sizes, panels[0], strict=True):
        # More devices for larger graphs, or every method would reach the bound.
        devices = 4 if ops <= 50 else 8 if ops <= 300 else 16
        graphs = [
            random_graph("layered", ops, np.random.default_rng([7, ops, seed]))
            for seed in run.seeds
        ]
        for sampler, efforts in _EFFORTS.items():
            efforts = run.choose(smoke=[{"samples": 32, "time_limit": 0.2}], cpu=efforts)
            points = run.remember(
                f"time_{ops}_{sampler}", _points, graphs, devices, sampler, efforts
            )
            results[f"{ops}/{sampler}"] = points
            axes.plot(*np.transpose(points), "o-", label=sampler)
            cells = "; ".join(f"{speedup:.3f} in {seconds:.2g} s" for seconds, speedup in points)
            table.append({"ops": ops, "sampler": sampler, "speedup": cells})
        axes.set(
            xscale="log", xlabel="seconds", ylabel="speedup", title=f"{ops} ops, {devices} devices"
        )
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
    )
    run.publish("quality_against_time", results, table, quality_against_time=figure)


def _points(
    graphs: list[Graph], devices: int, sampler: str, efforts: list[dict[str, Any]]
) -> list[list[float]]:
    """Returns the mean (seconds, speedup) at each effort."""

    def measure(graph: Graph, effort: dict[str, Any]) -> tuple[float, float]:
        began = time.perf_counter()
        best = jaxsched.schedule(
            graph, devices, hardware=_HARDWARE, sampler=sampler, top_k=1, **effort
        ).best
        return time.perf_counter() - began, best.speedup

    measure(graphs[0], efforts[0])  # compiles all that the larger efforts need too
    return [
        np.mean([measure(graph, effort) for graph in graphs], axis=0).tolist() for effort in efforts
    ]


if __name__ == "__main__":
    harness.launch(main)
