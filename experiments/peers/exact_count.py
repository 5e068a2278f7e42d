"""Log Z by counting every schedule on identical devices, with free transfers."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from jaxsched import Graph


def of_small_graph(graph: Graph, devices: int, temperature: float) -> float:
    """Builds all schedules, an op at a time. It takes seconds at six ops."""
    inputs = [graph.edges[graph.edges[:, 1] == op, 0].tolist() for op in range(graph.num_ops)]
    runtimes = graph.runtimes.tolist()
    level: dict[tuple, dict[int, float]] = {((),) * devices: {}}  # each op's finish, by schedule
    for _ in range(graph.num_ops):
        longer = {}
        for lists, finish in level.items():
            for op in range(graph.num_ops):
                if op not in finish and all(source in finish for source in inputs[op]):
                    for device, own in enumerate(lists):
                        start = max((finish[one] for one in (*inputs[op], *own[-1:])), default=0)
                        extended = (*lists[:device], (*own, op), *lists[device + 1 :])
                        longer[extended] = finish | {op: start + runtimes[op]}
        level = longer
    makespans = np.array([max(finish.values()) for finish in level.values()])
    return float(special.logsumexp((graph.total_runtime / makespans - devices) / temperature))


def of_independent_ops(counts: Mapping[float, int], devices: int, temperature: float) -> float:
    """Takes the number of ops of each runtime, and goes over how many each device gets."""
    loads, lengths, log_ways = np.zeros((1, devices)), np.zeros((1, devices)), np.zeros(1)
    for runtime, count in counts.items():
        shares = itertools.product(range(count + 1), repeat=devices)
        split = np.array([one for one in shares if sum(one) == count])
        choices = math.lgamma(count + 1) - special.gammaln(split + 1).sum(axis=1)
        loads = (loads[:, None] + runtime * split).reshape(-1, devices)
        lengths = (lengths[:, None] + split).reshape(-1, devices)
        log_ways = (log_ways[:, None] + choices).ravel()
    log_ways += special.gammaln(lengths + 1).sum(axis=1)  # the orders within each list
    speedups = loads.sum(axis=1) / loads.max(axis=1)
    return float(special.logsumexp(log_ways + (speedups - devices) / temperature))
