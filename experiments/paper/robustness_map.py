"""Where diversity alone gives robustness, and where it takes hedging.

Each method is told nothing about transfers, and its best of 100 on the target is compared with
what `auto` finds when it is told.
"""

import numpy as np

import jaxsched
from experiments.harness import runs
from experiments.paper import candidates, targets
from experiments.paper.presets import NUM_DEVICES
from jaxsched import Graph
from jaxsched.gflownet.datasets import families
from jaxsched.problem.graph import with_costs
from jaxsched.reports.figures import new_figure

_TRANSFERS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)  # mean runtimes to send a mean size
_TAILS = (0.3, 1.0, 2.0)  # the sigma of log-normal runtimes and sizes
_METHODS = {
    "list": "one list schedule",
    "random_list": "noisy list scheduling",
    "metropolis": "perfect GFlowNet (R/Z)",
    "paper": "the paper's network",
    "hedged": "hedging",
}


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    tails, count = run.choose(smoke=(_TAILS[:1], 1), cpu=(_TAILS, 10))
    figure, panels = new_figure(11, 3.9, len(tails), sharey=True, squeeze=False)
    results, table = {}, []
    for tail, axes in zip(tails, panels[0], strict=True):
        found = [run.remember(f"map_{tail}_{i}", _shares, run, tail, i) for i in range(count)]
        results[tail] = found
        for method, label in _METHODS.items():
            shares = np.array([one[method] for one in found])
            error = shares.std(axis=0) / np.sqrt(len(shares))
            axes.errorbar(_TRANSFERS, shares.mean(axis=0), error, marker=".", label=label)
            cells = {
                f"{t:g}": f"{share:.3f}"
                for t, share in zip(_TRANSFERS, shares.mean(axis=0), strict=True)
            }
            table.append({"tail": tail, "method": method, **cells})
        axes.set(xscale="log", xlabel="mean transfer, in mean runtimes")
        axes.set_title(f"runtimes and sizes: log-normal, sigma {tail:g}", fontsize="medium")
        axes.grid(alpha=0.2)
    panels[0, 0].set_ylabel("share of the speedup when told")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    run.publish("robustness_map", results, table, robustness_map=figure)


def _shares(run: runs.Run, tail: float, index: int) -> dict[str, list[float]]:
    """Returns each method's share at each weight of transfers, on one graph."""
    graph, samples = _graph(run, tail, index), run.choose(smoke=32, cpu=1000)
    found = {
        method: candidates.untrained(run, graph, method, run.seeds[0]).candidates
        for method in _METHODS
    }
    shares: dict[str, list[float]] = {method: [] for method in _METHODS}
    for transfer in _TRANSFERS:
        target = targets.Target("bandwidth", transfer)
        told = jaxsched.schedule(
            graph, NUM_DEVICES, hardware=target.hardware(graph), samples=samples
        )
        best = {method: target.best_speedup(graph, found[method]) for method in _METHODS}
        for method, speedup in best.items():
            shares[method].append(speedup / max(told.best.speedup, *best.values()))
    return shares


def _graph(run: runs.Run, tail: float, index: int) -> Graph:
    """The paper's five families in turn. A graph keeps its shape and its luck across tails."""
    rng = np.random.default_rng([2023, 3, index])
    family = families.PAPER_FAMILIES[index % len(families.PAPER_FAMILIES)]
    graph = families.random_graph(family, run.choose(smoke=10, cpu=50), rng)
    runtimes, sizes = (np.exp(tail * rng.normal(size=n)) for n in (graph.num_ops, len(graph.edges)))
    return with_costs(graph, runtimes, sizes)


if __name__ == "__main__":
    runs.launch(main)
