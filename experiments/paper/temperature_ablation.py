"""Figure 5: training at a fixed temperature against conditioning on a range."""

import numpy as np

from experiments.harness import curves, runs
from experiments.paper import candidates, presets, settings
from experiments.peers import metropolis
from jaxsched import Hardware
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.gflownet.training import trainer
from jaxsched.problem.hardware import expand
from jaxsched.reports.figures import new_figure
from jaxsched.solvers import gflownet
from jaxsched.solvers.interface import Job, Request

_REGIMES = ("fixed at 0.01", "fixed at 0.03", "0.01 to 1")
_TESTS, _SAMPLES = 6, 128


def main(run: runs.Run) -> None:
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
        last = {"best": runs.spread(best[:, -1], 3), "mean": runs.spread(mean[:, -1], 3)}
        table.append({"temperature": name, **last})
    for control, scores in run.remember("regime_controls", _controls, run).items():
        table.append(
            {"temperature": control, "best": f"{scores[0]:.3f}", "mean": f"{scores[1]:.3f}"}
        )
    for axes, title in zip(panels, ("best", "mean"), strict=True):
        axes.set(xlabel="training step", ylabel=f"{title} speedup on unseen graphs")
    panels[1].legend(frameon=False)
    run.publish("temperature_ablation", results, table, temperature_ablation=figure)


def _controls(run: runs.Run) -> dict[str, tuple[float, float]]:
    """Returns the best and mean speedup of a uniform policy, and of R/Z at the coldest regime."""
    graphs, samples = settings.small_random_graphs(run).test, run.choose(smoke=32, cpu=_SAMPLES)
    coldest, effort = presets.METHODS[_REGIMES[0]].sampled_at, run.choose(smoke=20, cpu=6000)
    drawn = {
        "uniform": [candidates.uniform(graph, samples, seed=0) for graph in graphs],
        f"metropolis at {coldest}": [
            metropolis.sample(graph, presets.NUM_DEVICES, coldest, samples=samples, effort=effort)
            for graph in graphs
        ],
    }
    speedups = {
        name: np.array([[s.speedup for s in row] for row in rows]) for name, rows in drawn.items()
    }
    return {name: (values.max(axis=1).mean(), values.mean()) for name, values in speedups.items()}


def _curve(run: runs.Run, regime: str, seed: int) -> list[tuple[int, float, float]]:
    """Returns (step, best speedup, mean speedup) of 128 samples on each unseen graph."""
    setting, temperature = settings.small_random_graphs(run), presets.METHODS[regime].sampled_at
    (config,) = presets.stages(run, setting, regime, seed)
    jobs = [
        Job(graph, expand(Hardware(), presets.NUM_DEVICES), temperature) for graph in setting.test
    ]
    request, points = Request(run.choose(smoke=32, cpu=_SAMPLES), seed), []
    history = trainer.run(config, setting.training, trainer.start(config))
    for step, (learner, _) in enumerate(history, 1):
        if step == 1 or step % max(1, config.steps // _TESTS) == 0:
            policy = Policy(config.model, learner.params["policy"])
            pools = [gflownet.sampling(policy, job, job.nominal, request).run() for job in jobs]
            speedups = np.array(
                [j.graph.num_ops / p.makespan for j, p in zip(jobs, pools, strict=True)]
            )
            points.append((step, float(speedups.max(axis=1).mean()), float(speedups.mean())))
    return points


if __name__ == "__main__":
    runs.launch(main, seeds="0,1,2", takes=("steps",))
