"""Random DAGs: the paper's five families, and four shapes common in real programs."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from jaxsched.problem.graph import Graph
from jaxsched.utils.errors import check_choice

Arcs = list[tuple[int, int]]


def random_graph(family: str, num_ops: int, rng: Generator) -> Graph:
    """Returns a graph with runtimes from U(0, 1), as in the paper, and sizes from U(0, 2)."""
    check_choice("family", family, FAMILIES)
    arcs = FAMILIES[family](num_ops, rng) if num_ops > 4 else _dense(num_ops, rng)
    sizes = rng.uniform(0, 2, len(arcs)).tolist()
    return Graph(
        enumerate(rng.random(num_ops).tolist()),
        [(*arc, size) for arc, size in zip(arcs, sizes, strict=True)],
    )


def _erdos_renyi(num_ops: int, rng: Generator) -> Arcs:
    return _independent_pairs(num_ops, 0.05 * _thinning(num_ops), rng)


def _stochastic_block(num_ops: int, rng: Generator) -> Arcs:
    block = rng.permutation(num_ops) % 4
    chance = np.where(block[:, None] == block, 0.3, 0.01) * _thinning(num_ops)
    return _independent_pairs(num_ops, chance, rng)


def _barabasi_albert(num_ops: int, rng: Generator) -> Arcs:
    import networkx as nx

    return _orient(
        nx.barabasi_albert_graph(num_ops, 2, int(rng.integers(2**31))).edges, num_ops, rng
    )


def _watts_strogatz(num_ops: int, rng: Generator) -> Arcs:
    import networkx as nx

    ring = nx.watts_strogatz_graph(num_ops, 4, 0.3, int(rng.integers(2**31)))
    return _orient(ring.edges, num_ops, rng)


def _layered(num_ops: int, rng: Generator) -> Arcs:
    """Layers joined by windows of edges, with skips (Gagrani et al., 2022)."""
    depth = math.ceil(math.sqrt(num_ops * (1 / rng.uniform(0.25, 0.5) - 1)))
    ends = np.cumsum(rng.uniform(0.25, 1.75, depth))
    cuts = np.round(ends / ends[-1] * num_ops).astype(int)[:-1]
    layers = [part.tolist() for part in np.split(np.arange(num_ops), cuts) if len(part)]
    arcs = []
    for upper, lower in itertools.pairwise(layers):
        small, large = sorted((upper, lower), key=len)
        count = round(0.2 * len(small) * len(large) + 0.8 * len(large))
        degrees = count // len(large) + (rng.permutation(len(large)) < count % len(large))
        for place, (op, degree) in enumerate(zip(large, degrees.tolist(), strict=True)):
            centre = (place + 0.5) / len(large) * len(small)
            first = min(max(round(centre - degree / 2), 0), len(small) - degree)
            arcs += [(min(op, other), max(op, other)) for other in small[first : first + degree]]
    for _ in range(round(len(arcs) * 0.14 / 0.86) if len(layers) > 2 else 0):
        level = rng.integers(len(layers) - 2)
        upper, lower = layers[level], layers[rng.integers(level + 2, len(layers))]
        share = rng.random()
        shifted = min(share + rng.uniform(0, 0.2), 0.999)
        arcs.append((upper[int(share * len(upper))], lower[int(shifted * len(lower))]))
    return arcs


def _dense(num_ops: int, rng: Generator) -> Arcs:
    """Independent edges, from almost none to twenty per op."""
    degree = math.exp(rng.uniform(math.log(0.4), math.log(20)))
    return _independent_pairs(num_ops, min(2 * degree / num_ops, 0.6), rng)


def _tree(num_ops: int, rng: Generator) -> Arcs:
    """Reductions and broadcasts, from binary trees to stars."""
    fan = rng.choice([2, 3, 5, num_ops])
    balanced = rng.random() < 0.5
    parents = [(op - 1) // fan for op in range(1, num_ops)]
    arcs = [
        (int(p if balanced else rng.integers(p // 2, p + 1)), op) for op, p in enumerate(parents, 1)
    ]
    return arcs if rng.random() < 0.5 else [(child, parent) for parent, child in arcs]


def _series_parallel(num_ops: int, rng: Generator) -> Arcs:
    """Grown by putting a new op on an edge, or beside an op that has one input and one output."""
    arcs, series = [(0, 2), (2, 1)], rng.uniform(0.2, 0.7)
    detours = {2: (0, 1)}
    for op in range(3, num_ops):
        if rng.random() < series:
            before, after = arcs.pop(rng.integers(len(arcs)))
        else:
            before, after = detours[int(rng.integers(2, op))]
        detours[op] = (before, after)
        arcs += [(before, op), (op, after)]
    return arcs


def _fork_join(num_ops: int, rng: Generator) -> Arcs:
    """Stages of parallel branches between barriers, as in a sharded network."""
    width, length = int(rng.integers(2, min(num_ops - 1, 25))), int(rng.integers(1, 4))
    arcs, fork = [], 0
    while fork < num_ops - 1:
        join = min(fork + width * length + 1, num_ops - 1)
        for op in range(fork + 1, join):
            arcs.append((max(op - width, fork), op))
            if op + width >= join:
                arcs.append((op, join))
        if join == fork + 1 or rng.random() < 0.3:
            arcs.append((fork, join))
        fork = join
    return arcs


def _thinning(num_ops: int) -> float:
    """Keeps the degree of the 50-op graphs in larger ones."""
    return min(1.0, 50 / num_ops)


def _independent_pairs(num_ops: int, chance: float | np.ndarray, rng: Generator) -> Arcs:
    sources, targets = np.nonzero(np.triu(rng.random((num_ops, num_ops), np.float32) < chance, 1))
    return list(zip(sources.tolist(), targets.tolist(), strict=True))


def _orient(pairs: Arcs, num_ops: int, rng: Generator) -> Arcs:
    place = rng.permutation(num_ops).tolist()
    return [(min(place[a], place[b]), max(place[a], place[b])) for a, b in pairs]


FAMILIES: dict[str, Callable[[int, Generator], Arcs]] = {
    "erdos_renyi": _erdos_renyi,
    "layered": _layered,
    "stochastic_block": _stochastic_block,
    "watts_strogatz": _watts_strogatz,
    "barabasi_albert": _barabasi_albert,
    "dense": _dense,
    "tree": _tree,
    "series_parallel": _series_parallel,
    "fork_join": _fork_join,
}
PAPER_FAMILIES = tuple(FAMILIES)[:5]
