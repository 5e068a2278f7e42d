"""Time, memory and quality against the size of the graph. Run it on an idle machine."""

import concurrent.futures
import functools
import multiprocessing
import resource
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxsched
from experiments.harness import runs, timing
from jaxsched import Graph, Hardware
from jaxsched.gflownet.datasets import families, long_graphs, networks
from jaxsched.reports.figures import new_figure

_DEVICES, _REACH, _POLICY_SAMPLES = 4, 20, 512
_TIMED_ONCE_ABOVE = 20_000  # ops. Compiling is then a small part of a call, and stays in.
_SHAPES: dict[str, Callable[..., Graph]] = {
    "inputs among the last 8 ops": functools.partial(long_graphs.nearby_inputs, reach=8),
    "inputs among the last 20 ops": functools.partial(long_graphs.nearby_inputs, reach=_REACH),
    "inputs among the last 200 ops": functools.partial(long_graphs.nearby_inputs, reach=200),
    "Watts-Strogatz": functools.partial(families.random_graph, "watts_strogatz"),
    "fork-join": functools.partial(families.random_graph, "fork_join"),
    "network": networks.network,
    "training step": networks.training_step,
}


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    sizes = run.choose(smoke=[24], cpu=[100, 300, 1000, 4000, 16_000, 100_000])
    measure = run.choose(smoke=_measure, cpu=_measure_apart)
    methods = {
        "list": {"sampler": "list"},
        "gflownet": {"sampler": "gflownet", "samples": run.choose(smoke=32, cpu=_POLICY_SAMPLES)},
        "auto": {"samples": run.choose(smoke=32, cpu=1000)},
    }
    rows = [
        {"ops": ops, "method": name, **run.remember(f"scaling_{name}_{ops}", measure, ops, how)}
        for ops in sizes
        for name, how in methods.items()
    ]
    listed = {row["ops"]: row["makespan"] for row in rows if row["method"] == "list"}
    for row in rows:
        row["µs an op"] = 1e6 * row["seconds"] / row["ops"]
        row["makespan over list's"] = row.pop("makespan") / listed[row["ops"]]
    long, samples = run.choose(smoke=(24, 32), cpu=(16_000, 256))
    shapes = [run.remember(f"scaling_{s}", _policy_alone, s, long, samples) for s in _SHAPES]
    limited = [
        run.remember(f"scaling_limit_{ops}_{limit}", _limited, ops, limit)
        for ops in run.choose(smoke=[24], cpu=[4000, 16_384])
        for limit in run.choose(smoke=[0.1], cpu=[0.1, 2, 10])
    ]
    results = {"sizes": rows, "shapes": shapes, "time limits": limited}
    run.publish("scaling", results, rows, shapes, limited, scaling=_figure(rows))


def _problem(ops: int) -> Callable[..., jaxsched.Result]:
    """A mean transfer takes two mean runtimes."""
    graph = long_graphs.nearby_inputs(ops, _REACH, np.random.default_rng(ops))
    return functools.partial(jaxsched.schedule, graph, _DEVICES, hardware=Hardware(bandwidth=1))


def _measure(ops: int, options: dict[str, Any]) -> dict[str, float]:
    solve, found = _problem(ops), list[float]()
    seconds = [
        timing.clock(lambda: found.append(solve(top_k=1, **options).best.makespan))
        for _ in range(1 if ops > _TIMED_ONCE_ABOVE else 4 if ops <= 1000 else 2)
    ]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # as Linux counts
    return {"seconds": np.median(seconds[1:] or seconds), "peak GB": peak, "makespan": found[0]}


def _measure_apart(ops: int, options: dict[str, Any]) -> dict[str, float]:
    """A process of its own has a peak of its own."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, jaxsched.enable_cache) as pool:
        return pool.submit(_measure, ops, options).result()


def _policy_alone(shape: str, ops: int, samples: int) -> dict[str, Any]:
    """Returns the policy's best makespan over that of list scheduling."""
    graph, row = _SHAPES[shape](ops, rng=np.random.default_rng(1)), dict[str, Any](graph=shape)
    dear = Hardware(bandwidth=graph.sizes.mean() / graph.runtimes.mean())
    for name, hardware in (("free transfers", Hardware()), ("transfers of a mean runtime", dear)):
        solve = functools.partial(jaxsched.schedule, graph, _DEVICES, hardware=hardware, top_k=1)
        policy = solve(sampler="gflownet", samples=samples).best
        row[name] = policy.makespan / solve(sampler="list").best.makespan
    return row


def _limited(ops: int, limit: float) -> dict[str, Any]:
    solve = _problem(ops)
    solve(time_limit=limit)  # compiles
    began = time.perf_counter()
    best = solve(time_limit=limit).best
    row = {"ops": ops, "time limit": limit, "seconds": time.perf_counter() - began}
    return row | {"makespan over list's": best.makespan / solve(sampler="list").best.makespan}


def _figure(rows: list[dict[str, Any]]) -> Any:
    figure, panels = new_figure(12, 3.6, 3)
    for axes, column in zip(panels, ("seconds", "peak GB", "makespan over list's"), strict=True):
        for method in dict.fromkeys(row["method"] for row in rows):
            points = [(row["ops"], row[column]) for row in rows if row["method"] == method]
            axes.plot(*np.transpose(points), "o-", label=method)
        axes.set(xscale="log", xlabel="ops", ylabel=column)
    panels[0].set_yscale("log")
    panels[1].set_ylim(bottom=0)
    panels[0].legend(frameon=False)
    return figure


if __name__ == "__main__":
    runs.launch(main)
