"""Table 2 and figure 3: unseen random graphs, and the rewards at each temperature."""

import numpy as np

import jaxsched
from experiments import harness
from experiments.paper import protocol
from jaxsched.datasets.families import random_graph
from jaxsched.plots.figures import new_figure

_TEMPERATURES = (1.0, 0.3, 0.1, 0.03, 0.01, protocol.TEMPERATURE)


def main(run: harness.Run) -> None:
    """Runs the experiment."""
    setting = protocol.random_graphs(run)
    columns = ("best", "mean", "ged", "d_inv", "d_sen")
    results, table = protocol.compare(run, setting, protocol.METHODS, columns)
    speedups = np.array(
        [run.remember(f"random_rewards_{seed}", _sweep, run, setting, seed) for seed in run.seeds]
    )
    figure, axes = new_figure(7, 3.6)
    edges = np.linspace(speedups.min(), speedups.max() + 1e-6, 50)
    shifts = []
    for temperature, values in zip(_TEMPERATURES, speedups.swapaxes(0, 1), strict=True):
        axes.hist(
            values.ravel(),
            edges,
            density=True,
            histtype="stepfilled",
            alpha=0.5,
            label=f"{temperature:g}",
        )
        mean, width = harness.spread(values.mean(axis=1), 3), harness.spread(values.std(axis=1), 3)
        shifts.append(
            {"temperature": temperature, "mean speedup": mean, "standard deviation": width}
        )
    axes.set(xlabel="proxy speedup on a 25-op Erdős-Rényi graph", ylabel="density")
    axes.legend(title="temperature", frameon=False)
    run.publish(
        "table2",
        {"scores": results, "speedups": speedups.tolist()},
        table,
        shifts,
        rewards_by_temperature=figure,
    )


def _sweep(run: harness.Run, setting: protocol.Setting, seed: int) -> list[list[float]]:
    return (
        jaxsched.sweep(
            random_graph("erdos_renyi", 25, np.random.default_rng(3)),
            _TEMPERATURES,
            samples=run.choose(smoke=32, cpu=1000),
            seed=seed,
            checkpoint=protocol.trained(run, setting, protocol.flagship(run), seed),
        )
        .speedups[0]
        .tolist()
    )


if __name__ == "__main__":
    harness.launch(main, seeds="0,1,2")
