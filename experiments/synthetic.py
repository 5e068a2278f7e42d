"""Generates the synthetic set under `--data`, with a best known makespan for each target."""

import csv
import io
import json

import networkx as nx
import numpy as np

import jaxsched
from experiments.harness import reference, runs
from experiments.peers import annealer
from jaxsched import Graph, Hardware, InputError
from jaxsched.gflownet.datasets.families import PAPER_FAMILIES, random_graph
from jaxsched.problem.graph import with_costs
from jaxsched.problem.hardware import expand
from jaxsched.utils.files import write_atomically

_STREAM = 2023  # with two more numbers, it seeds no batch of any training run
_RUNTIME_ERROR = 0.3  # the standard deviation of the logarithm of a true runtime over its model
_DEVICES = 4


def main(run: runs.Run) -> None:
    """Writes the graphs and `reference.csv`. A set that is already there is left alone."""
    folder = (run.data or run.folder) / "synthetic"
    if (folder / "reference.csv").exists():
        raise InputError(f"{folder} already holds a set")
    folder.mkdir(parents=True, exist_ok=True)
    ops, count, rows = *run.choose(smoke=(20, 1), cpu=(50, 20)), []
    for number in range(count):
        family, rng = PAPER_FAMILIES[number % 5], np.random.default_rng([_STREAM, number, 1])
        graph, name = random_graph(family, ops, rng), f"{family}_{number // 5}.json"
        truth = with_costs(
            graph, graph.runtimes * rng.lognormal(0, _RUNTIME_ERROR, ops), graph.sizes
        )
        dag = graph.to_networkx()
        nx.set_node_attributes(dag, dict(enumerate(truth.runtimes.tolist())), "true_runtime")
        write_atomically(folder / name, json.dumps(nx.node_link_data(dag, edges="edges")))
        for target, hardware in {"proxy": Hardware(), **reference.SYNTHETIC_TARGETS}.items():
            problem = truth if target == "noisy" else graph, hardware
            best = run.remember(f"synthetic_{number}_{target}", _best_known, run, *problem)
            rows.append({"file": name, "target": target, "best_known": best})
    table = io.StringIO()
    csv.writer(table).writerows([list(rows[0]), *(row.values() for row in rows)])
    write_atomically(folder / "reference.csv", table.getvalue())
    run.publish("synthetic", rows, rows)


def _best_known(run: runs.Run, graph: Graph, hardware: Hardware) -> float:
    """`auto` at ten times its default effort, and then an annealer that shares no code with it."""
    samples, seconds = run.choose(smoke=(32, 0.01), cpu=(10_000, 0.5))
    start = jaxsched.schedule(graph, _DEVICES, hardware=hardware, samples=samples, top_k=1).best
    machine, cooling = expand(hardware, _DEVICES), annealer.Cooling(0.1, 0.005)
    return annealer.anneal(graph, machine, start, seconds, cooling, seed=0)


if __name__ == "__main__":
    runs.launch(main)
