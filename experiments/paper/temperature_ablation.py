"""Figure 5: training at a fixed temperature against conditioning on a range."""

import numpy as np

from experiments import curves, harness
from experiments.paper import presets, settings
from jaxsched import Hardware
from jaxsched.models.policy import Policy
from jaxsched.plots.figures import new_figure
from jaxsched.problem.hardware import expand
from jaxsched.samplers import gflownet
from jaxsched.samplers.interface import Job, Request
from jaxsched.training import trainer

_REGIMES = ("fixed at 0.01", "fixed at 0.03", "0.01 to 1")
_TESTS = 6


def main(run: harness.Run) -> None:
    """Runs the experiment."""
    figure, panels = new_figure(10, 3.6, 2)
    results, table = {}, []
    for name in _REGIMES:
        results[name] = [
            run.remember(f"regime_{name}_{seed}", _curve, run, name, seed) for seed in run.seeds
        ]
        steps, best, mean = np.array(results[name]).transpose(2, 0, 1)
        for axes, values in zip(panels, (best, mean), strict=True):
            curves.plot_band(axes, steps[0], values, name)
        last = {"best": harness.spread(best[:, -1], 3), "mean": harness.spread(mean[:, -1], 3)}
        table.append({"temperature": name, **last})
    for axes, title in zip(panels, ("best", "mean"), strict=True):
        axes.set(xlabel="training step", ylabel=f"{title} speedup on unseen graphs")
    panels[1].legend(frameon=False)
    run.publish("temperature_ablation", results, table, temperature_ablation=figure)


def _curve(run: harness.Run, regime: str, seed: int) -> list[tuple[int, float, float]]:
    """Returns (step, best speedup, mean speedup) of 128 samples on each unseen graph."""
    setting, temperature = settings.small_random_graphs(run), presets.METHODS[regime].sampled_at
    (config,) = presets.stages(run, setting, regime, seed)
    jobs = [
        Job(graph, expand(Hardware(), presets.NUM_DEVICES), temperature) for graph in setting.test
    ]
    request, points = Request(run.choose(smoke=32, cpu=128), seed), []
    history = trainer.run(config, setting.training, trainer.start(config))
    for step, (learner, _) in enumerate(history, 1):
        if step == 1 or step % max(1, config.steps // _TESTS) == 0:
            policy = Policy(config.model, learner.params["policy"])
            pools = [gflownet.sample_policy(policy, job, job.nominal, request) for job in jobs]
            speedups = np.array(
                [j.graph.num_ops / p.makespan for j, p in zip(jobs, pools, strict=True)]
            )
            points.append((step, float(speedups.max(axis=1).mean()), float(speedups.mean())))
    return points


if __name__ == "__main__":
    harness.launch(main, seeds="0,1,2")
