"""Table 3: train on sub-graphs of eight real networks, and test on four unseen ones."""

from experiments import harness, networks
from experiments.paper import protocol
from jaxsched.problem.hardware import Hardware, expand
from jaxsched.problem.schedule import lower_bound
from jaxsched.targets import simulated


def main(run: harness.Run) -> None:
    """Runs the experiment."""
    setting = protocol.real_networks(run)
    methods = run.choose(
        smoke=protocol.METHODS[:-1], cpu=protocol.METHODS[:-1], paper=protocol.METHODS
    )
    columns = ("best", "mean", *simulated.NAMES, "ged", "d_inv", "d_sen")
    results, table = protocol.compare(run, setting, methods, columns)
    proxy = expand(Hardware(), protocol.NUM_DEVICES)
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
    run.publish("table3", {"scores": results, "graphs": graphs}, table, graphs)


if __name__ == "__main__":
    harness.launch(main, seeds="0,1,2")
