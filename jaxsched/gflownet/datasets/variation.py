"""Random costs, hardware and sub-graphs, so that training meets what users will bring."""

import math

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from jaxsched.problem.graph import Graph, op_attributes, topological_order, with_costs
from jaxsched.problem.hardware import Hardware

# The share of draws with each trait. Plain problems stay the most common, as they are in use.
_INTEGER_COSTS, _HEAVY_TAILS = 0.25, 0.25
_UNEVEN_SPEEDS, _FREE_TRANSFERS, _GROUPED_LINKS = 0.2, 0.33, 0.15
_LARGEST_INTEGER = 10  # as in the usual benchmark sets, whose ties a policy must handle
_TAIL_SIGMAS, _SPEED_SIGMA = (0.1, 1.8), 0.35  # of logarithms
# Mean runtimes for a mean transfer. Half of the draws stop at the lower ceiling, since above it
# one device alone is often best.
_LEAST_TRANSFER, _USUAL_TRANSFER, _MOST_TRANSFER = 0.1, 4, 12
_OVERHEADS = 0.05, 2  # mean runtimes
_WITHIN_GROUP = 0.03, 0.5  # what a link in a group costs, as a share of the others


def log_uniform(low: float, high: float, rng: Generator) -> float:
    """Draws a number whose logarithm is uniform."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def vary_costs(graph: Graph, rng: Generator) -> Graph:
    """Keeps the runtimes and sizes, or redraws them as small integers or with a heavy tail."""

    def redraw(values: Float[np.ndarray, "count"]) -> Float[np.ndarray, "count"]:
        kind = rng.random()
        if kind < _INTEGER_COSTS:
            return rng.integers(1, _LARGEST_INTEGER + 1, len(values)).astype(float)
        if kind < _INTEGER_COSTS + _HEAVY_TAILS:
            return rng.lognormal(0, rng.uniform(*_TAIL_SIGMAS), len(values))
        return values

    return with_costs(graph, redraw(graph.runtimes), redraw(graph.sizes))


def random_hardware(
    graph: Graph, num_devices: int, rng: Generator, always_sends: bool = False
) -> Hardware:
    """Draws hardware on which a mean transfer takes from nothing to twelve mean runtimes."""
    speeds = (
        np.exp(rng.normal(0, _SPEED_SIGMA, num_devices)) if rng.random() < _UNEVEN_SPEEDS else None
    )
    if (rng.random() < _FREE_TRANSFERS and not always_sends) or not graph.total_runtime:
        return Hardware(speeds=speeds)
    ceiling = _MOST_TRANSFER if rng.random() < 0.5 else _USUAL_TRANSFER
    transfer = graph.runtimes.mean() * log_uniform(_LEAST_TRANSFER, ceiling, rng)
    links = np.ones((num_devices, num_devices))
    if rng.random() < _GROUPED_LINKS:
        group = rng.integers(2, size=num_devices)
        links[group[:, None] == group] = log_uniform(*_WITHIN_GROUP, rng)
    latency_share = rng.choice([0, 0, 1, rng.random()]) if graph.sizes.any() else 1
    bandwidth = math.inf
    if latency_share < 1:
        bandwidth = graph.sizes.mean() / (transfer * (1 - latency_share) * links)
    return Hardware(transfer * latency_share * links, bandwidth, speeds)


def random_overhead(graph: Graph, rng: Generator) -> float:
    """Draws the overhead of a hand-off."""
    return float(graph.runtimes.mean()) * log_uniform(*_OVERHEADS, rng)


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
    return induced(graph, chosen)


def induced(graph: Graph, chosen: set[int]) -> Graph:
    """Returns the ops with these indices, and the edges among them."""
    inside = np.isin(graph.edges, list(chosen)).all(axis=1)
    edges = zip(graph.edges[inside].tolist(), graph.sizes[inside].tolist(), strict=True)
    ops, records = [op for op in topological_order(graph) if op in chosen], op_attributes(graph)
    return Graph(
        [(graph.ids[op], records[op]["runtime"]) for op in ops],
        [(graph.ids[source], graph.ids[target], size) for (source, target), size in edges],
        memory={graph.ids[op]: graph.memory[op] for op in ops},
    )
