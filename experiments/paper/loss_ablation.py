"""Figure 4: the log-partition variance loss against trajectory balance, on the real networks."""

import numpy as np

from experiments import curves, harness
from experiments.paper import protocol, settings
from jaxsched.plots.figures import new_figure


def main(run: harness.Run) -> None:
    """Runs the experiment. For one seed, both losses see the same problems in the same order."""
    setting = settings.real_networks(run)
    figure, axes = new_figure(7, 3.6)
    results, table = {}, []
    for loss, method in (
        ("variance", "gflownet"),
        ("trajectory balance", "trajectory balance"),
    ):
        speedups = np.array(
            [protocol.training_speedups(run, setting, method, seed) for seed in run.seeds]
        )
        bins = np.array_split(speedups, min(8, speedups.shape[1]), axis=1)
        means = np.stack([part.mean(axis=1) for part in bins], axis=1)
        curves.plot_band(axes, np.cumsum([part.shape[1] for part in bins]), means, loss)
        scores, (unseen,) = protocol.compare(run, setting, [method], ("best", "mean"))
        results[loss] = {"training": speedups.tolist(), "unseen": scores[method]}
        table.append(
            {
                "loss": loss,
                "training, first eighth": harness.spread(means[:, 0], 3),
                "training, last eighth": harness.spread(means[:, -1], 3),
                "unseen, best": unseen["best"],
                "unseen, mean": unseen["mean"],
            }
        )
    axes.set(xlabel="training step", ylabel="mean speedup of the training samples")
    axes.legend(frameon=False)
    run.publish("loss_ablation", results, table, loss_ablation=figure)


if __name__ == "__main__":
    harness.launch(main, seeds="0,1,2")
