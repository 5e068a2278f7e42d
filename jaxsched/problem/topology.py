"""Facts that follow from a graph's edges alone: longest paths and how each pair is related."""

import enum

import numpy as np
from jaxtyping import Bool, Float, Int, Int8


class Relation(enum.IntEnum):
    """How the row's op stands to the column's. The first seven are the Topoformer's masks."""

    REDUCED_EDGE = 0  # an edge of the transitive reduction
    SHORTCUT_EDGE = 1  # any other edge
    INDIRECT = 2  # any other pair of the transitive closure
    REVERSE_REDUCED_EDGE = 3
    REVERSE_SHORTCUT_EDGE = 4
    REVERSE_INDIRECT = 5
    INCOMPARABLE = 6
    NONE = 7  # the op itself, or padding


NUM_MASKS = int(Relation.NONE)
MOST_RELATED_OPS = 2048  # past this, whatever can do without `relations` does


def is_ancestor(relations: Int8[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]:
    """Returns where the column's op must run before the row's."""
    return (relations > Relation.INDIRECT) & (relations <= Relation.REVERSE_INDIRECT)


def successor_lists(edges: Int[np.ndarray, "edges 2"], num_ops: int) -> list[list[int]]:
    """Returns the successors of each op."""
    successors: list[list[int]] = [[] for _ in range(num_ops)]
    for source, target in edges.tolist():
        successors[source].append(target)
    return successors


def count_parts(edges: Int[np.ndarray, "edges 2"], num_ops: int) -> int:
    """Returns the number of groups of ops that no edge joins."""
    from scipy import sparse

    adjacency = sparse.coo_array((np.ones(len(edges), bool), edges.T), (num_ops, num_ops))
    return int(sparse.csgraph.connected_components(adjacency, return_labels=False))


def bottom_levels(
    edges: Int[np.ndarray, "edges 2"],
    runtimes: Float[np.ndarray, "ops"],
    order: Int[np.ndarray, "ops"],
    delays: Float[np.ndarray, "edges"] | None = None,
) -> Float[np.ndarray, "ops"]:
    """Returns the longest path that starts with each op, given a topological `order`."""
    levels, longest = runtimes.tolist(), [0.0] * len(order)
    by_step = np.argsort(-np.argsort(order)[edges[:, 0]], kind="stable")  # the last sources first
    costs = np.zeros(len(edges)) if delays is None else delays
    for (source, target), cost in zip(
        edges[by_step].tolist(), costs[by_step].tolist(), strict=True
    ):
        longest[source] = max(longest[source], cost + (levels[target] + longest[target]))
    return np.add(levels, longest)


def relations(
    edges: Int[np.ndarray, "edges 2"], num_ops: int, size: int
) -> Int8[np.ndarray, "size size"]:
    """Returns the `Relation` of every pair of ops that are numbered in topological order."""
    # Python integers as bit sets keep the closure at one OR per edge.
    successors = successor_lists(edges, num_ops)
    below = [0] * num_ops
    distant = np.zeros((num_ops, -(-num_ops // 8)), np.uint8)
    for op in reversed(range(num_ops)):
        one_step = two_or_more = 0
        for successor in successors[op]:
            one_step |= 1 << successor
            two_or_more |= below[successor]
        below[op] = one_step | two_or_more
        distant[op] = np.frombuffer(two_or_more.to_bytes(distant.shape[1], "little"), np.uint8)
    is_distant = np.unpackbits(distant, axis=1, count=num_ops, bitorder="little").view(bool)

    table = np.full((size, size), Relation.NONE, np.int8)
    real = table[:num_ops, :num_ops]
    real[:] = Relation.INCOMPARABLE
    real[is_distant] = Relation.INDIRECT
    real.T[is_distant] = Relation.REVERSE_INDIRECT
    sources, targets = edges.T
    shortcut = is_distant[sources, targets]
    real[sources, targets] = Relation.REDUCED_EDGE + shortcut
    real[targets, sources] = Relation.REVERSE_REDUCED_EDGE + shortcut
    np.fill_diagonal(real, Relation.NONE)
    return table
