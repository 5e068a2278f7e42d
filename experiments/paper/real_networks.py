"""Table 3: train on sub-graphs of eight real networks, and test on four unseen ones."""

from experiments.harness import networks, runs
from experiments.paper import presets, protocol, settings, targets
from jaxsched.problem.bounds import lower_bound
from jaxsched.problem.hardware import Hardware, expand


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    setting = settings.real_networks(run)
    columns = ("best", "mean", *targets.NAMES, *protocol.DIVERSITY)
    results, table = protocol.compare(run, setting, protocol.METHODS, columns)
    proxy = expand(Hardware(), presets.NUM_DEVICES)
    graphs = [
        {
            "network": name,
            "use": "test" if name in networks.UNSEEN else "training",
            "ops": graph.num_ops,
            "speedup at most": f"{graph.total_runtime / lower_bound(graph, proxy):.2f}",
        }
        for name, graph in zip(
            (*networks.TRAINING, *networks.UNSEEN), (*setting.training, *setting.test), strict=True
        )
    ]
    run.publish(
        "table3",
        {"scores": results, "graphs": graphs},
        table,
        protocol.calibration(run, setting),
        graphs,
    )


if __name__ == "__main__":
    runs.launch(main, seeds="0,1,2", takes=("methods", "steps"))
