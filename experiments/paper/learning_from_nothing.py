"""The quickest check that the paper's network and loss learn: one graph of 24 ops."""

from experiments.harness import runs
from experiments.paper import protocol, settings


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    methods = ("list", "uniform", "metropolis", "gflownet")
    results, table = protocol.compare(run, settings.small_graph(run), methods, ("best", "mean"))
    run.publish("learning_from_nothing", results, table)


if __name__ == "__main__":
    runs.launch(main, seeds="0,1,2", takes=("methods", "steps"))
