"""Adjacency as a matrix, read through one-hots, in loops of fixed length.

A TPU is slow at gathers and scatters. On a GPU, XLA waits for the host at every branch, and at
every turn of a loop whose length it does not know.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped, UInt32

from jaxsched.gflownet.layouts import bitset
from jaxsched.gflownet.layouts.arithmetic import Tree
from jaxsched.gflownet.layouts.interface import ALL, Carry, Index, Layout, Neighbours

_NO_EDGE = -1.0  # no size is negative, so one product reads both the edges and their sizes
_WIDE_ROW = 8  # from here on, a matrix product reads a row faster than a masked sum
# For each schedule. Only scoring a long trajectory on many devices passes it, and must gather.
_LARGEST_ONE_HOT = 2**22
# Many lookups at once are cheaper for a TPU in parts of a table: of this many rows for a product,
# and for a masked sum. Longer tables would have too many parts to compile.
_SHORT_PRODUCT, _GROUP, _LOG_GROUP, _LONGEST_SPLIT = 64, 32, 5, 256


class Adjacency(NamedTuple):
    """The size of the edge from each row's op to each column's."""

    size: Float[Array, "ops ops"]

    @property
    def degree(self) -> Int[Array, "ops"]:
        return jnp.sum(self.size != _NO_EDGE, axis=1, dtype=jnp.int32)


class DenseNeighbours(NamedTuple):
    """Implements `Neighbours` with an entry for every op."""

    real: Bool[Array, "ops"]
    op: Int[Array, "ops"]
    size: Float[Array, "ops"]

    def read(self, table: Shaped[Array, "ops ..."]) -> Shaped[Array, "ops ..."]:
        return table

    def only(self, where: Bool[Array, "ops"]) -> "DenseNeighbours":
        return self._replace(real=self.real & where)

    def spread_max(
        self, table: Float[Array, "ops columns"], rows: Float[Array, "ops columns"]
    ) -> Float[Array, "ops columns"]:
        return jnp.where(self.real[:, None], jnp.maximum(table, rows), table)

    def spread_add(
        self, table: Shaped[Array, "ops ..."], amount: ArrayLike
    ) -> Shaped[Array, "ops ..."]:
        return jnp.where(self.real.reshape((-1,) + (1,) * (table.ndim - 1)), table + amount, table)

    def spread_bits(
        self, layout: Layout, words: UInt32[Array, "words"], where: Bool[Array, "ops"]
    ) -> UInt32[Array, "words"]:
        return words | bitset.pack(self.real & where)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Dense(Layout):
    """Implements `Layout` for an accelerator, whose vector lanes then run along the batch."""

    def edges(
        self, arcs: Int[np.ndarray, "edges 2"], sizes: Float[np.ndarray, "edges"], ops: int
    ) -> Adjacency:
        matrix: Any = np.full((ops, ops), _NO_EDGE, np.float32)
        matrix[arcs[:, 0], arcs[:, 1]] = sizes
        return Adjacency(matrix)

    def in_parts(self, function: Callable[[Any], Tree], batch: Any) -> Tree:
        return function(batch)

    def orient(self, batch: Tree) -> Tree:
        # So `arrival` is [device, op, batch]: a TPU's vectors span the last two axes.
        return jax.tree.map(jnp.transpose, batch)

    def take(self, table: Shaped[Array, "..."], *index: Index) -> Shaped[Array, "..."]:
        table = jnp.asarray(table)
        if len(index) == 1:
            return _rows(table, index[0])
        row, column = index
        # The single index goes first, which leaves the least to search for the other.
        if isinstance(column, slice) or (not isinstance(row, slice) and jnp.ndim(row) == 0):
            return _rows(_rows(table, row), column)
        return _rows(_rows(table.swapaxes(0, 1), column), row)

    def take_pairs(
        self, table: Float[Array, "rows columns"], row: Int[Array, "..."], column: Int[Array, "..."]
    ) -> Float[Array, "..."]:
        return jnp.sum(self.take(table, row) * _one_hot(column, table.shape[1]), axis=-1)

    def compute_for(self, function: Callable[[Index], Tree], ops: Int[Array, "count"]) -> Tree:
        return jax.tree.map(lambda table: _rows(table, ops), function(ALL))

    def read_before_update(self, value: Tree, table: Carry) -> tuple[Tree, Carry]:
        return value, table

    def put(
        self, table: Shaped[Array, "rows ..."], index: Int[Array, ""], row: Shaped[Array, "..."]
    ) -> Shaped[Array, "rows ..."]:
        return jnp.where(lax.broadcasted_iota(jnp.int32, table.shape, 0) == index, row, table)

    def unpermute(
        self, values: Int[Array, "count"], permutation: Int[Array, "count"]
    ) -> Int[Array, "count"]:
        hits = jnp.arange(len(values))[:, None] == permutation
        return jnp.sum(jnp.where(hits, values, 0), axis=1, dtype=values.dtype)

    def fold(
        self,
        edges: Adjacency,
        op: Int[Array, ""],
        visit: Callable[[Carry, Neighbours], Carry],
        initial: Carry,
        width: int = 4,
    ) -> Carry:
        size = self.take(edges.size, op)
        return visit(
            initial, DenseNeighbours(size >= 0, jnp.arange(len(size), dtype=jnp.int32), size)
        )

    def narrow(self, needed: Bool[Array, "ops"], function: Callable[[Index], Tree]) -> Tree:
        return function(ALL)

    def turns(self, num_ops: Int[Array, ""], ops: int) -> int:
        return ops

    def repeat(
        self,
        step: Callable[[Array, Carry], Carry],
        initial: Carry,
        count: Int[Array, ""],
        most: int,
    ) -> Carry:
        def masked(turn: Int[Array, ""], carry: Carry) -> Carry:
            keep = functools.partial(jnp.where, turn < count)
            return jax.tree.map(keep, step(turn, carry), carry)

        return lax.fori_loop(0, most, masked, initial)

    def scan(
        self,
        step: Callable[[Carry, Any], tuple[Carry, Any]],
        initial: Carry,
        inputs: Any,
        num_ops: Int[Array, ""],
    ) -> tuple[Carry, Any]:
        return lax.scan(step, initial, inputs)


def _rows(table: Shaped[Array, "rows ..."], index: Index) -> Shaped[Array, "..."]:
    """Returns `table[index]` exactly, provided that the table is finite."""
    if isinstance(index, slice) or jnp.size(index) * len(table) > _LARGEST_ONE_HOT:
        return table[index]
    if table.dtype == jnp.float32 and table.size >= _WIDE_ROW * len(table):
        return _product(table, index)
    if jnp.ndim(index) == 1 and len(table) % _GROUP == 0 and _GROUP < len(table) <= _LONGEST_SPLIT:
        return jax.vmap(functools.partial(_row_by_group, table))(jnp.asarray(index))
    hits = _one_hot(index, len(table))
    hits = hits.reshape(hits.shape + (1,) * (table.ndim - 1))
    return jnp.sum(hits * table, axis=jnp.ndim(index), dtype=table.dtype)


def _row_by_group(table: Shaped[Array, "rows ..."], row: Int[Array, ""]) -> Shaped[Array, "..."]:
    """Choosing a group of rows first leaves a shorter sum."""
    groups = jnp.split(table, len(table) // _GROUP)
    return _rows(lax.select_n(row >> _LOG_GROUP, *groups), row & (_GROUP - 1))


def _product(table: Float[Array, "rows ..."], index: Index) -> Float[Array, "..."]:
    index = jnp.asarray(index)
    if index.ndim and _SHORT_PRODUCT < len(table) <= _LONGEST_SPLIT:
        first, rest = table[:_SHORT_PRODUCT], table[_SHORT_PRODUCT:]
        return _product(first, index) + _product(rest, index - _SHORT_PRODUCT)
    # By default an accelerator would round the table to 8 or 11 bits.
    hits = _one_hot(index, len(table)).astype(table.dtype)
    return jnp.tensordot(hits, table, 1, precision="highest")


def _one_hot(index: Index, rows: int) -> Bool[Array, "... rows"]:
    return jnp.asarray(index)[..., None] == jnp.arange(rows, dtype=jnp.int32)
