"""Long random graphs, and the bands in which a rollout sees them."""

import numpy as np
from numpy.random import Generator

from jaxsched.gflownet.datasets import families, networks, variation
from jaxsched.problem import topology
from jaxsched.problem.graph import Graph, topological_order

_BANDS_IN_A_GRAPH = 4
_REACH_PER_DEVICE = 1.5, 15  # from too narrow to keep the devices busy, to amply wide


def nearby_inputs(num_ops: int, reach: int, rng: Generator, inputs: int = 2) -> Graph:
    """Returns ops that each read up to `inputs` of the `reach` before them."""
    targets = np.repeat(np.arange(1, num_ops), inputs)
    sources = targets - rng.integers(1, np.minimum(reach, targets) + 1)
    arcs = np.unique(np.column_stack([sources, targets]), axis=0).tolist()
    sizes = rng.uniform(0, 2, len(arcs)).tolist()
    edges = [(*arc, size) for arc, size in zip(arcs, sizes, strict=True)]
    return Graph(enumerate(rng.random(num_ops).tolist()), edges)


def band(num_ops: int, num_devices: int, rng: Generator) -> Graph:
    """Returns the ops of a long graph that run in one stretch of time."""
    graph = _long_graph(_BANDS_IN_A_GRAPH * num_ops, num_devices, rng)
    order = topological_order(graph)
    below = topology.bottom_levels(graph.edges, graph.runtimes, order)
    above = topology.bottom_levels(graph.edges[:, ::-1], graph.runtimes, order[::-1])
    lateness = rng.random()  # a schedule runs an op between its earliest and its latest time
    by_time = np.argsort((1 - lateness) * (above - graph.runtimes) - lateness * below)
    first = rng.integers(graph.num_ops - num_ops + 1)
    return variation.induced(graph, set(by_time[first : first + num_ops].tolist()))


def _long_graph(num_ops: int, num_devices: int, rng: Generator) -> Graph:
    kind = str(rng.choice(["network", "training", "fork_join", "nearby"], p=[0.25, 0.3, 0.15, 0.3]))
    if kind in ("network", "training"):
        return (networks.network if kind == "network" else networks.training_step)(num_ops, rng)
    if kind == "fork_join":
        return variation.vary_costs(families.random_graph(kind, num_ops, rng), rng)
    reach = round(num_devices * variation.log_uniform(*_REACH_PER_DEVICE, rng))
    return variation.vary_costs(nearby_inputs(num_ops, reach, rng, int(rng.integers(2, 4))), rng)
