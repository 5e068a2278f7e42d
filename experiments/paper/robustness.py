"""Table 1 and figure 2: robustness and diversity on one real graph."""

import jaxsched
from experiments import harness
from experiments.paper import protocol
from jaxsched.plots.figures import new_figure
from jaxsched.targets import simulated


def main(run: harness.Run) -> None:
    """Runs the experiment."""
    setting = protocol.single_graph(run)
    columns = ("best", *simulated.NAMES, "ged", "d_inv", "d_sen")
    results, table = protocol.compare(run, setting, protocol.METHODS, columns)
    points = run.remember("single_scatter", _scatter, run, setting)
    figure, panels = new_figure(11, 3.5, len(simulated.NAMES), sharey=True)
    for axes, name in zip(panels, simulated.NAMES, strict=True):
        axes.scatter(points["proxy"], points[name], s=5, alpha=0.4, linewidths=0)
        axes.axline((2, 2), slope=1, color="grey", linestyle=":")
        axes.set(title=name, xlabel="proxy speedup")
    panels[0].set_ylabel("target speedup")
    run.publish(
        "table1", {"scores": results, "scatter": points}, table, proxy_against_target=figure
    )


def _scatter(run: harness.Run, setting: protocol.Setting) -> dict[str, list[float]]:
    """Speedups of samples from hot to cold, so that the proxy's whole range appears."""
    graph, seed, count = setting.test[0], run.seeds[0], run.choose(smoke=32, cpu=250)
    checkpoint = protocol.trained(run, setting, protocol.flagship(run), seed)
    schedules = []
    for temperature in (1.0, 0.2, 0.04, protocol.TEMPERATURE):
        schedules += jaxsched.schedule(
            graph,
            sampler="gflownet",
            samples=count,
            top_k=count,
            temperature=temperature,
            checkpoint=checkpoint,
            seed=seed,
        ).candidates
    points = {"proxy": [schedule.speedup for schedule in schedules]}
    for name in simulated.NAMES:
        makespans = simulated.makespans(simulated.SimulatedTarget(graph, name, seed), schedules)
        points[name] = (graph.total_runtime / makespans).tolist()
    return points


if __name__ == "__main__":
    harness.launch(main, seeds="0,1,2")
