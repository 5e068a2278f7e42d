"""How near the default policy comes to R/Z: by Metropolis's mean speedup, and by zeta's spread."""

import numpy as np

import jaxsched
from experiments.harness import runs
from experiments.peers import metropolis
from jaxsched import Graph
from jaxsched.datasets.families import PAPER_FAMILIES, random_graph

_TEMPERATURES = (0.005, 0.02, 0.1)
_DEVICES = 4


def main(run: runs.Run) -> None:
    """Runs the experiment, on one graph of each of the paper's families."""
    ops, families = run.choose(smoke=(10, PAPER_FAMILIES[:1]), cpu=(50, PAPER_FAMILIES))
    graphs = [
        random_graph(family, ops, np.random.default_rng([99, number]))
        for number, family in enumerate(families)
    ]
    exact = np.array(run.remember("fidelity_reference", _reference, run, graphs))
    results, rows = {"reference": exact.tolist()}, []
    for name in ("trained", "untrained"):
        checkpoint = runs.untrained_weights(run) if name == "untrained" else None
        sweep = jaxsched.sweep(
            graphs, _TEMPERATURES, num_devices=_DEVICES, seed=run.seeds[0], checkpoint=checkpoint
        )
        means = sweep.speedups.mean(axis=-1)
        spreads = np.reshape([row["zeta_spread"] for row in sweep.rows], means.shape)
        results |= {name: means.tolist(), f"{name}, spread of zeta": spreads.tolist()}
        rows += [
            {
                "policy": name,
                "temperature": temperature,
                "R/Z's mean speedup": f"{exact[:, column].mean():.3f}",
                "difference, %": runs.spread(100 * (means / exact - 1)[:, column], 1),
                "spread of zeta": runs.spread(spreads[:, column], 1),
            }
            for column, temperature in enumerate(_TEMPERATURES)
        ]
    run.publish("fidelity", results, rows)


def _reference(run: runs.Run, graphs: list[Graph]) -> list[list[float]]:
    def mean(graph: Graph, temperature: float) -> float:
        effort = run.choose(smoke=100, cpu=6000)
        drawn = metropolis.sample(
            graph, _DEVICES, temperature, samples=200, chains=6, effort=effort
        )
        return float(np.mean([schedule.speedup for schedule in drawn]))

    return [[mean(graph, temperature) for temperature in _TEMPERATURES] for graph in graphs]


if __name__ == "__main__":
    runs.launch(main)
