"""Lookups by gathers, which on a GPU are cheap, in loops of fixed length with no branch."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsched.gflownet.layouts.arithmetic import Tree, Unrolled
from jaxsched.gflownet.layouts.dense import Dense
from jaxsched.gflownet.layouts.interface import Carry, Neighbours
from jaxsched.gflownet.layouts.sparse import Gathers, SparseNeighbours


class PaddedRows(NamedTuple):
    """Each op's neighbours in rising order, and then -1."""

    neighbour: Int[Array, "ops width"]
    size: Float[Array, "ops width"]

    @property
    def degree(self) -> Int[Array, "ops"]:
        return jnp.sum(self.neighbour >= 0, axis=1, dtype=jnp.int32)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Indexed(Gathers, Unrolled, Dense):
    """Implements `Layout` for a GPU.

    Attributes:
      width: The most edges that enter or leave an op, so that a step writes only to as many rows.
        With None, edges are a matrix as in `Dense`, and a step rewrites every op's row.
    """

    width: int | None = None

    def edges(
        self, arcs: Int[np.ndarray, "edges 2"], sizes: Float[np.ndarray, "edges"], ops: int
    ) -> Any:
        if self.width is None:
            return super().edges(arcs, sizes, ops)
        order = np.lexsort((arcs[:, 1], arcs[:, 0]))
        owner = arcs[order, 0]
        place = owner, np.arange(len(owner)) - np.searchsorted(owner, owner)
        neighbour: Any = np.full((ops, self.width), -1, np.int32)
        size: Any = np.zeros((ops, self.width), np.float32)
        neighbour[place], size[place] = arcs[order, 1], sizes[order]
        return PaddedRows(neighbour, size)

    def orient(self, batch: Tree) -> Tree:
        return super().orient(batch) if self.width is None else batch

    def fold(
        self,
        edges: Any,
        op: Int[Array, ""],
        visit: Callable[[Carry, Neighbours], Carry],
        initial: Carry,
        width: int = 4,
    ) -> Carry:
        if self.width is None:
            return super().fold(edges, op, visit, initial)
        neighbour, size = self.take(edges.neighbour, op), self.take(edges.size, op)
        return visit(initial, SparseNeighbours(neighbour >= 0, jnp.maximum(neighbour, 0), size))
