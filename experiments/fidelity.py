"""How near the policy and its corrected samples come to R/Z: by Metropolis, and by exact counts."""

from typing import Any

import numpy as np

import jaxsched
from experiments.harness import runs
from experiments.peers import exact_count, metropolis
from jaxsched import Graph
from jaxsched.gflownet.datasets.families import PAPER_FAMILIES, random_graph

_TEMPERATURES, _COUNTED_TEMPERATURES = (0.005, 0.02, 0.1), (0.02, 0.1)
_DEVICES = 4


def main(run: runs.Run) -> None:
    """Runs the experiment, on one graph of each of the paper's families."""
    graphs = _graphs(run, run.choose(smoke=10, cpu=50))
    exact = np.array(run.remember("fidelity_reference", _reference, run, graphs))
    results: dict[str, Any] = {"reference": exact.tolist()}
    table = []
    for name in run.chosen(["trained", "untrained"]):
        checkpoint = runs.untrained_weights(run) if name == "untrained" else run.checkpoint
        rows = run.remember(f"fidelity_{name}", _corrected, run, graphs, _TEMPERATURES, checkpoint)
        results[name] = rows
        for column, temperature in enumerate(_TEMPERATURES):
            own = rows[column :: len(_TEMPERATURES)]
            table.append(
                {"policy": name, "temperature": temperature, **_cells(own, exact[:, column])}
            )
    results["counted"] = run.remember("fidelity_counted", _counted, run)
    run.publish("fidelity", results, table, results["counted"])


def _graphs(run: runs.Run, ops: int) -> list[Graph]:
    families = enumerate(run.choose(smoke=PAPER_FAMILIES[:1], cpu=PAPER_FAMILIES))
    return [random_graph(family, ops, np.random.default_rng([99, n])) for n, family in families]


def _corrected(
    run: runs.Run, graphs: list[Graph], temperatures: tuple, checkpoint: Any
) -> list[dict[str, Any]]:
    effort: Any = run.choose(
        smoke={"samples": 64, "corrections": 10}, cpu={"samples": 512, "corrections": 100}
    )
    given = {"num_devices": _DEVICES, "seed": run.seeds[0], "checkpoint": checkpoint}
    return jaxsched.sweep(graphs, temperatures, **given, **effort).rows


def _cells(rows: list[dict[str, Any]], exact: np.ndarray) -> dict[str, str]:
    def column(name: str) -> np.ndarray:
        return np.array([row[name] for row in rows])

    return {
        "R/Z's mean speedup": f"{exact.mean():.3f}",
        "policy's difference, %": runs.spread(100 * (column("policy_mean") / exact - 1), 1),
        "corrected difference, %": runs.spread(100 * (column("mean") / exact - 1), 1),
        "largest corrected, %": f"{100 * np.abs(column('mean') / exact - 1).max():.1f}",
        "mean zeta": f"{np.mean(column('log_z') - column('kl')):.1f}",
        **{
            name: runs.spread(column(name), 1)
            for name in ("zeta_spread", "kl", "effective_samples")
        },
    }


def _counted(run: runs.Run) -> list[dict[str, Any]]:
    """Returns the error of log Z on small graphs, and on more independent ops than have a slot."""
    small = _graphs(run, 6)
    counts: dict[float, int] = run.choose(
        smoke={1: 3, 2: 2}, cpu={1: 7, 1.7: 7, 3.1: 6}
    )  # by runtime
    independent = Graph(enumerate(np.repeat(list(counts), list(counts.values())).tolist()))
    rows = _corrected(run, [*small, independent], _COUNTED_TEMPERATURES, run.checkpoint)
    table = []
    for row in rows:
        if row["graph"] < len(small):
            exact = exact_count.of_small_graph(small[row["graph"]], _DEVICES, row["temperature"])
        else:
            exact = exact_count.of_independent_ops(counts, _DEVICES, row["temperature"])
        shown = {name: row[name] for name in ("graph", "temperature", "kl", "effective_samples")}
        table.append(shown | {"log Z": exact, "error": row["log_z"] - exact})
    return table


def _reference(run: runs.Run, graphs: list[Graph]) -> list[list[float]]:
    def mean(graph: Graph, temperature: float) -> float:
        effort = run.choose(smoke=100, cpu=6000)
        drawn = metropolis.sample(
            graph, _DEVICES, temperature, samples=2400, chains=12, effort=effort
        )
        return float(np.mean([schedule.speedup for schedule in drawn]))

    return [[mean(graph, temperature) for temperature in _TEMPERATURES] for graph in graphs]


if __name__ == "__main__":
    runs.launch(main, takes=("checkpoint", "methods"))
