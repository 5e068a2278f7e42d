"""Slow, plain versions of what jaxsched computes, sharing none of its code."""

import functools
import itertools
import math

import numpy as np
from hypothesis import strategies as st

from jaxsched import Graph, Hardware


def start_times(graph, chains, hardware=None):
    """Returns {op: (start, finish)} by recursion on the paper's rule."""
    hardware, count = hardware or Hardware(), len(chains)
    latency = np.broadcast_to(hardware.latency, (count, count))
    bandwidth = np.broadcast_to(hardware.bandwidth, (count, count))
    speeds = hardware.speeds or [1] * count
    dag = graph.to_networkx()
    assert sorted(map(str, itertools.chain(*chains))) == sorted(map(str, dag))
    device = {op: d for d, chain in enumerate(chains) for op in chain}
    before = {b: a for chain in chains for a, b in itertools.pairwise(chain)}

    @functools.cache
    def times(op):
        waits = [times(before[op])[1]] if op in before else [0.0]
        for source, _, size in dag.in_edges(op, data="size"):
            link = device[source], device[op]
            delay = 0.0 if link[0] == link[1] else latency[link] + size / bandwidth[link]
            waits.append(times(source)[1] + delay)
        return max(waits), max(waits) + dag.nodes[op]["runtime"] / speeds[device[op]]

    return {op: times(op) for op in graph.ids}


def makespan(graph, chains, hardware=None):
    return float(max(finish for _, finish in start_times(graph, chains, hardware).values()))


def all_schedules(graph, num_devices):
    dag = graph.to_networkx()
    level = {((),) * num_devices}
    for _ in graph.ids:
        level = {
            (*chains[:d], (*chains[d], op), *chains[d + 1 :])
            for chains in level
            for done in [set(itertools.chain(*chains))]
            for op in set(dag) - done
            if set(dag.predecessors(op)) <= done
            for d in range(num_devices)
        }
    return sorted(level)


def optimum(graph, num_devices, hardware=None):
    return min(makespan(graph, chains, hardware) for chains in all_schedules(graph, num_devices))


def random_chains(graph, num_devices, rng):
    dag, chains = graph.to_networkx(), [[] for _ in range(num_devices)]
    while dag:
        ready = [op for op in dag if not dag.in_degree(op)]
        op = ready[rng.integers(len(ready))]
        chains[rng.integers(num_devices)].append(op)
        dag.remove_node(op)
    return chains


def check_result(result, graph, hardware=None):
    makespans = [candidate.makespan for candidate in result.candidates]
    assert makespans == sorted(makespans)
    assert makespans == [makespan(graph, c.devices, hardware) for c in result.candidates]
    assert len({str(c.devices) for c in result.candidates}) == len(makespans)
    assert result.lower_bound <= makespans[0]


AMOUNTS = st.just(0.0) | st.integers(1, 4).map(float) | st.floats(0.01, 10)


@st.composite
def graphs(draw, max_ops=12, ids=None, amounts=AMOUNTS):
    ids = st.integers(0, 999) if ids is None else ids
    names = draw(st.lists(ids, min_size=1, max_size=max_ops, unique_by=str))
    pairs = list(itertools.combinations(draw(st.permutations(names)), 2))
    edges = draw(st.lists(st.sampled_from(pairs), max_size=3 * len(names))) if pairs else []
    return Graph({op: draw(amounts) for op in names}, [(*edge, draw(amounts)) for edge in edges])


@st.composite
def machines(draw, max_devices=4):
    count = draw(st.integers(1, max_devices))

    def row(values):
        return st.lists(values, min_size=count, max_size=count)

    bandwidths = st.just(math.inf) | st.floats(0.1, 10)
    return count, Hardware(
        latency=draw(AMOUNTS | row(row(AMOUNTS))),
        bandwidth=draw(bandwidths | row(row(bandwidths))),
        speeds=draw(st.none() | row(st.floats(0.25, 4))),
    )
