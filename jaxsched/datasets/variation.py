"""Random costs, hardware and sub-graphs, so that training meets what users will bring."""

import math

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from jaxsched.problem.graph import Graph, topological_order, with_costs
from jaxsched.problem.hardware import Hardware


def log_uniform(low: float, high: float, rng: Generator) -> float:
    """Draws a number whose logarithm is uniform."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def vary_costs(graph: Graph, rng: Generator) -> Graph:
    """Keeps the runtimes and sizes, or redraws them as small integers or with a heavy tail."""

    def redraw(values: Float[np.ndarray, "count"]) -> Float[np.ndarray, "count"]:
        kind = rng.random()
        if kind < 0.25:
            return rng.integers(1, 11, len(values)).astype(float)
        if kind < 0.5:
            return rng.lognormal(0, rng.uniform(0.1, 1.8), len(values))
        return values

    return with_costs(graph, redraw(graph.runtimes), redraw(graph.sizes))


def random_hardware(graph: Graph, num_devices: int, rng: Generator) -> Hardware:
    """Draws hardware on which a mean transfer takes from nothing to twelve mean runtimes."""
    speeds = np.exp(rng.normal(0, 0.35, num_devices)) if rng.random() < 0.2 else None
    if rng.random() < 0.33 or not graph.total_runtime:
        return Hardware(speeds=speeds)
    transfer = graph.runtimes.mean() * log_uniform(0.1, 12 if rng.random() < 0.5 else 4, rng)
    links = np.ones((num_devices, num_devices))
    if rng.random() < 0.15:
        group = rng.integers(2, size=num_devices)
        links[group[:, None] == group] = log_uniform(0.03, 0.5, rng)
    latency_share = rng.choice([0, 0, 1, rng.random()]) if graph.sizes.any() else 1
    bandwidth = math.inf
    if latency_share < 1:
        bandwidth = graph.sizes.mean() / (transfer * (1 - latency_share) * links)
    return Hardware(transfer * latency_share * links, bandwidth, speeds)


def subgraph(graph: Graph, num_ops: int, rng: Generator) -> Graph:
    """Returns `num_ops` neighbouring ops and the edges among them, or all of a smaller graph."""
    if graph.num_ops <= num_ops:
        return graph
    neighbours: list[list[int]] = [[] for _ in graph.ids]
    for source, target in graph.edges.tolist():
        neighbours[source].append(target)
        neighbours[target].append(source)
    chosen: set[int] = set()
    frontier: list[int] = []
    while len(chosen) < num_ops:
        op = (
            frontier.pop(rng.integers(len(frontier)))
            if frontier
            else int(rng.integers(graph.num_ops))
        )
        if op not in chosen:
            chosen.add(op)
            frontier += neighbours[op]
    inside = np.isin(graph.edges, list(chosen)).all(axis=1)
    edges = zip(graph.edges[inside].tolist(), graph.sizes[inside].tolist(), strict=True)
    return Graph(
        [(graph.ids[op], graph.runtimes[op]) for op in topological_order(graph) if op in chosen],
        [(graph.ids[source], graph.ids[target], size) for (source, target), size in edges],
    )
