"""Table 2 and figure 3: unseen random graphs, and the rewards at each temperature."""

import numpy as np

import jaxsched
from experiments.harness import runs
from experiments.paper import candidates, presets, protocol, settings
from experiments.peers import metropolis
from jaxsched import Graph
from jaxsched.datasets.families import random_graph
from jaxsched.reports.figures import new_figure

_TEMPERATURES = (1.0, 0.3, 0.1, 0.03, 0.01, presets.TEMPERATURE)
_BINS = 40


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    setting = settings.random_graphs(run)
    results, table = protocol.compare(
        run, setting, protocol.METHODS, ("best", "mean", *protocol.DIVERSITY)
    )
    graph = random_graph("erdos_renyi", 25, np.random.default_rng(3))
    speedups = np.array(
        [
            run.remember(f"random_rewards_{s}", _sweep, run, setting, graph, s)
            for s in presets.seeds(run, setting, "gflownet")
        ]
    )
    # A panel for each temperature, since the cold ones are a hundred times narrower than the hot.
    figure, panels = new_figure(11, 4.6, len(_TEMPERATURES) // 2, rows=2)
    shifts = []
    for temperature, ours, axes in zip(
        _TEMPERATURES, speedups.swapaxes(0, 1), panels.flat, strict=True
    ):
        exact = run.remember(f"random_exact_{temperature}", _exact, run, graph, temperature)
        edges = np.histogram_bin_edges(np.append(ours, exact), _BINS)
        for label, values in (("gflownet", ours), ("R/Z", exact)):
            counts = np.histogram(values, edges)[0]
            axes.stairs(counts / counts.max(), edges, fill=True, alpha=0.5, label=label)
        axes.set(title=f"temperature {temperature:g}", yticks=[])
        shifts.append(
            {
                "temperature": temperature,
                "mean speedup": runs.spread(ours.mean(axis=1), 3),
                "standard deviation": runs.spread(ours.std(axis=1), 3),
                "R/Z's mean": f"{np.mean(exact):.3f}",
                "R/Z's deviation": f"{np.std(exact):.3f}",
            }
        )
    figure.supxlabel(
        "proxy speedup on a 25-op Erdős-Rényi graph; each peak is scaled to 1", fontsize="medium"
    )
    panels[0, 0].legend(frameon=False)
    results = {"scores": results, "speedups": speedups.tolist()}
    run.publish("table2", results, table, shifts, rewards_by_temperature=figure)


def _sweep(run: runs.Run, setting: settings.Setting, graph: Graph, seed: int) -> list[list[float]]:
    weights = candidates.trained(run, setting, "gflownet", seed)
    samples = run.choose(smoke=32, cpu=1000)
    return (
        jaxsched.sweep(graph, _TEMPERATURES, samples=samples, seed=seed, checkpoint=weights)
        .speedups[0]
        .tolist()
    )


def _exact(run: runs.Run, graph: Graph, temperature: float) -> list[float]:
    effort = run.choose(smoke=20, cpu=6000)
    drawn = metropolis.sample(graph, presets.NUM_DEVICES, temperature, effort=effort)
    return [schedule.speedup for schedule in drawn]


if __name__ == "__main__":
    runs.launch(main, seeds="0,1,2")
