"""Does the temperature that a sweep chooses on a target do better on unseen graphs?"""

import functools
from typing import Any

import numpy as np

import jaxsched
from experiments.harness import runs
from jaxsched import Graph, SimulatedTarget
from jaxsched.gflownet.datasets.families import PAPER_FAMILIES, random_graph
from jaxsched.search.analysis.sweeps import TEMPERATURES
from jaxsched.search.defaults import SWEEP_BUDGET, SWEEP_SAMPLES
from jaxsched.search.targets import simulated


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    rows = [run.remember(f"chosen_{name}", _row, run, name) for name in simulated.NAMES]
    run.publish("chosen_temperature", rows, rows)


def _row(run: runs.Run, name: str) -> dict[str, Any]:
    (ops, count), rng = run.choose(smoke=(20, 2), cpu=(50, 20)), np.random.default_rng(run.seeds[0])
    families = np.resize(PAPER_FAMILIES, count).tolist()
    swept, unseen = ([random_graph(family, ops, rng) for family in families] for _ in range(2))
    target_of = functools.partial(SimulatedTarget, name=name)
    sweep = jaxsched.sweep(swept, target=target_of, checkpoint=run.checkpoint)

    def log_time(graph: Graph, temperature: float | None) -> float:
        options: dict[str, Any] = {"samples": SWEEP_SAMPLES, "checkpoint": run.checkpoint}
        options |= {"target": target_of(graph), "search": "top_k", "budget": SWEEP_BUDGET}
        result = jaxsched.schedule(graph, sampler="gflownet", temperature=temperature, **options)
        return float(np.log(result.best.measured or 0))

    chosen, coldest, default = (
        np.array([log_time(graph, temperature) for graph in unseen])
        for temperature in (sweep.best_temperature, min(TEMPERATURES), None)
    )
    return {
        "target": name,
        "chosen": sweep.best_temperature,
        "time over the coldest's": _ratio(chosen - coldest),
        "over the default's": _ratio(chosen - default),
        "verdict": sweep.verdict,
    }


def _ratio(logs: np.ndarray) -> str:
    """Returns the geometric mean, and about its standard error."""
    return f"{np.exp(logs.mean()):.3f} ± {logs.std(ddof=1) / np.sqrt(len(logs)):.3f}"


if __name__ == "__main__":
    runs.launch(main, takes=("checkpoint",))
