"""Random graphs that are shaped and priced like neural networks and their training steps."""

import itertools

import numpy as np
from numpy.random import Generator

from jaxsched.problem.graph import Graph

_MOST_BRANCHES, _LONGEST_BRANCH = 7, 9
_KINDS = 4  # of op, such as a convolution or an activation, each with its own usual runtime
_FREE_SHARE = 0.15  # of kinds, which only relabel memory


def network(num_ops: int, rng: Generator) -> Graph:
    """Returns a chain of cells, each of parallel branches that read one of the last two cells."""
    return _as_graph(*_forward(num_ops, rng))


def training_step(num_ops: int, rng: Generator) -> Graph:
    """Returns a network and its mirror image. Each backward op also reads its forward op."""
    runtimes, sizes, arcs = _forward(max(num_ops // 2, 1), rng)
    last = 2 * len(runtimes) - 1
    backward = runtimes * rng.lognormal(0.3, 0.5, len(runtimes))
    edges = [(a, b, sizes[a]) for a, b in arcs] + [(last - b, last - a, sizes[a]) for a, b in arcs]
    edges += [(op, last - op, size) for op, size in enumerate(sizes)]
    return Graph(enumerate([*runtimes, *backward[::-1]]), edges)


def _as_graph(runtimes: np.ndarray, sizes: np.ndarray, arcs: list[tuple[int, int]]) -> Graph:
    return Graph(enumerate(runtimes), [(a, b, sizes[a]) for a, b in arcs])


def _forward(num_ops: int, rng: Generator) -> tuple[np.ndarray, np.ndarray, list[tuple[int, int]]]:
    """Returns each op's runtime and the size of its output, and the arcs."""
    width, length = rng.integers(2, _MOST_BRANCHES + 1), rng.integers(2, _LONGEST_BRANCH + 1)
    skips, merges = rng.choice([0, 0.5]), rng.choice([0, 0.8])
    arcs: list[tuple[int, int]] = []
    outputs, sizes = [0], [1.0]

    def add(inputs: list[int], size: float) -> int:
        arcs.extend((source, len(sizes)) for source in inputs)
        sizes.append(size)
        return len(sizes) - 1

    while len(sizes) < num_ops:
        scale, ends = rng.lognormal(0, 0.5), []
        for _ in range(rng.integers(max(1, int(width) - 2), width + 1)):
            op, size = outputs[-2:][-1 - (rng.random() < skips) * (len(outputs) > 1)], scale
            for _ in range(rng.integers(1, length + 1)):
                size = size if rng.random() < 0.7 else scale * rng.lognormal(0, 0.5)
                op = add([op], size)
            ends.append(op)
        if rng.random() < merges:
            ends = [add(list(pair), scale) for pair in _pairs(ends)]
        outputs.append(add(ends, scale * len(ends) ** rng.random()))
    usual = rng.lognormal(0, rng.uniform(0.1, 1), _KINDS) * (rng.random(_KINDS) > _FREE_SHARE)
    usual[0] = usual[0] or 1.0
    kinds = np.where(rng.random(num_ops) < 0.7, np.arange(num_ops), rng.integers(99, size=num_ops))
    runtimes = usual[kinds % _KINDS] * rng.lognormal(0, rng.uniform(0.1, 0.7), num_ops)
    return runtimes + 1e-3, np.array(sizes[:num_ops]), [arc for arc in arcs if arc[1] < num_ops]


def _pairs(ops: list[int]) -> list[list[int]]:
    pairs = itertools.zip_longest(ops[::2], ops[1::2])
    return [[op for op in pair if op is not None] for pair in pairs]
