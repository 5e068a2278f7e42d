"""Table 2 and figure 3: unseen random graphs, and the rewards at each temperature."""

from pathlib import Path

import numpy as np

import jaxsched
from experiments.harness import runs
from experiments.paper import candidates, presets, protocol, settings
from experiments.peers import metropolis
from jaxsched import Graph
from jaxsched.gflownet.datasets.families import random_graph
from jaxsched.gflownet.policies import weights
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
    deep = candidates.trained(run, setting, presets.DEEP, run.seeds[0])
    untrained = runs.untrained_weights(run, weights.load(deep).config)
    trained, before = (_sweep(run, graph, checkpoint) for checkpoint in (deep, untrained))
    # A panel for each temperature, since the cold ones are a hundred times narrower than the hot.
    figure, panels = new_figure(11, 4.6, len(_TEMPERATURES) // 2, rows=2)
    shifts = []
    for column, (temperature, axes) in enumerate(zip(_TEMPERATURES, panels.flat, strict=True)):
        ours = trained.speedups[0, column]
        exact = run.remember(f"random_exact_{temperature}", _exact, run, graph, temperature)
        edges = np.histogram_bin_edges(np.append(ours, exact), _BINS)
        for label, values in (("gflownet", ours), ("R/Z", exact)):
            counts = np.histogram(values, edges)[0]
            axes.stairs(counts / counts.max(), edges, fill=True, alpha=0.5, label=label)
        axes.set(title=f"temperature {temperature:g}", yticks=[])
        shifts.append(
            {
                "temperature": temperature,
                "mean speedup": f"{ours.mean():.3f}",
                "standard deviation": f"{ours.std():.3f}",
                "R/Z's mean": f"{np.mean(exact):.3f}",
                "R/Z's deviation": f"{np.std(exact):.3f}",
                "spread of zeta": f"{trained.rows[column]['zeta_spread']:.1f}",
                "the same, untrained": f"{before.rows[column]['zeta_spread']:.1f}",
            }
        )
    figure.supxlabel(
        "proxy speedup on a 25-op Erdős-Rényi graph; each peak is scaled to 1", fontsize="medium"
    )
    panels[0, 0].legend(frameon=False)
    results = {"scores": results, "speedups": trained.speedups[0].tolist()}
    run.publish("table2", results, table, shifts, rewards_by_temperature=figure)


def _sweep(run: runs.Run, graph: Graph, checkpoint: Path) -> jaxsched.Sweep:
    samples, seed = run.choose(smoke=32, cpu=1000), run.seeds[0]
    return jaxsched.sweep(graph, _TEMPERATURES, samples=samples, seed=seed, checkpoint=checkpoint)


def _exact(run: runs.Run, graph: Graph, temperature: float) -> list[float]:
    effort = run.choose(smoke=20, cpu=6000)
    drawn = metropolis.sample(graph, presets.NUM_DEVICES, temperature, effort=effort)
    return [schedule.speedup for schedule in drawn]


if __name__ == "__main__":
    runs.launch(main, seeds="0,1,2", takes=("steps",))
