"""Figure 4: the log-partition variance loss against trajectory balance."""

import numpy as np

from experiments.harness import curves, runs
from experiments.paper import presets, protocol, settings
from jaxsched.reports.figures import new_figure

_LOSSES = {"variance": "gflownet", "trajectory balance": "trajectory balance"}
_BINS = 8


def main(run: runs.Run) -> None:
    """Runs the experiment. For one seed, both losses see the same problems in the same order."""
    real = settings.real_networks(run)
    phases = {"real networks": real}
    if earlier := presets.starts_from(run, real, "gflownet"):
        phases = {"random graphs": earlier, **phases}
    figure, panels = new_figure(10, 3.6, len(phases), squeeze=False)
    results, table = {}, list[dict[str, object]]()
    for loss, method in _LOSSES.items():
        scores, (unseen,) = protocol.compare(run, real, [method], ("best", "mean"))
        results[loss], row = {"unseen": scores[method]}, {"loss": loss}
        for (phase, setting), axes in zip(phases.items(), panels[0], strict=True):
            seeds = presets.seeds(run, real, method)
            speedups = np.array(
                [protocol.training_speedups(run, setting, method, s) for s in seeds]
            )
            bins = np.array_split(speedups, min(_BINS, speedups.shape[1]), axis=1)
            means = np.stack([part.mean(axis=1) for part in bins], axis=1)
            curves.plot_band(axes, np.cumsum([part.shape[1] for part in bins]), means, loss)
            axes.set(title=phase, xlabel="training step", ylabel="mean speedup of the samples")
            results[loss][phase] = speedups.tolist()
            row[f"{phase}, last eighth"] = runs.spread(means[:, -1], 3)
        table.append({**row, "unseen, best": unseen["best"], "unseen, mean": unseen["mean"]})
    for control in protocol.compare(run, real, ("uniform", "metropolis"), ("best", "mean"))[1]:
        cells = {f"unseen, {column}": control[column] for column in ("best", "mean")}
        table.append({"loss": control["method"], **cells})
    panels[0, 0].legend(frameon=False)
    run.publish("loss_ablation", results, table, loss_ablation=figure)


if __name__ == "__main__":
    runs.launch(main, seeds="0,1,2", takes=("steps",))
