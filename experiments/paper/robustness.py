"""Table 1 and figure 2: robustness and diversity on one real graph."""

from typing import Any

import jaxsched
from experiments.harness import runs
from experiments.paper import presets, protocol, settings, targets
from jaxsched.reports.figures import new_figure

METHODS = (*protocol.METHODS, presets.EXACT_INPUTS)
_TEMPERATURES = (1.0, 0.1, 0.03, presets.TEMPERATURE)  # so that the proxy's whole range appears


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    setting = settings.single_graph(run)
    columns = ("best", "mean", *targets.NAMES, *protocol.DIVERSITY)
    results, table = protocol.compare(run, setting, METHODS, columns)
    clouds = run.remember("single_scatter", _scatter, run, setting)
    figure, panels = new_figure(11, 3.5, len(targets.NAMES), sharey=True)
    for axes, name in zip(panels, targets.NAMES, strict=True):
        for temperature, cloud in zip(_TEMPERATURES, clouds, strict=True):
            axes.scatter(
                cloud["proxy"], cloud[name], s=6, alpha=0.6, lw=0, label=f"{temperature:g}"
            )
        axes.axline((2, 2), slope=1, color="grey", linestyle=":")
        axes.set(title=name, xlabel="proxy speedup")
    panels[0].set_ylabel("target speedup")
    panels[0].legend(title="temperature", frameon=False, markerscale=3)
    tables = table, protocol.calibration(run, setting)
    run.publish(
        "table1", {"scores": results, "scatter": clouds}, *tables, proxy_against_target=figure
    )


def _scatter(run: runs.Run, setting: settings.Setting) -> list[dict[str, list[float]]]:
    """Returns the speedups of the shipped network's samples at each temperature."""
    (graph,), seed, count = setting.test, run.seeds[0], run.choose(smoke=32, cpu=200)
    options: dict[str, Any] = {
        "sampler": "gflownet",
        "checkpoint": "paper",
        "samples": count,
        "top_k": count,
        "seed": seed,
    }
    calibrated, clouds = targets.calibrate(run, setting.name, setting.test), []
    for temperature in _TEMPERATURES:
        drawn = jaxsched.schedule(graph, temperature=temperature, **options).candidates
        cloud = {one.name: one.speedups(graph, drawn).mean(axis=0).tolist() for one in calibrated}
        clouds.append({"proxy": [schedule.speedup for schedule in drawn], **cloud})
    return clouds


if __name__ == "__main__":
    runs.launch(main, seeds="0,1,2", takes=("steps",))
