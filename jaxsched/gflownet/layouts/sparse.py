"""Adjacency in compressed rows, read by gathers. The work follows the graph, not its padding."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped, UInt32

from jaxsched.gflownet.layouts import bitset
from jaxsched.gflownet.layouts.arithmetic import TILE, Fenced, Tree, tiles
from jaxsched.gflownet.layouts.interface import ALL, Carry, Index, Layout, Neighbours
from jaxsched.runtime.buckets import round_up

_LANES = 256  # schedules at once, so that a step's values stay in cache
_VECTOR = 16  # floats in the widest
_SHARES = 0.25, 0.5, 1  # of an axis, for each of which a function of its first entries compiles
_DISTINCT = {"unique_indices": True, "wrap_negative_indices": False}
_NARROWEST = 8  # ops, with fewer of which a policy that reads the whole state saves nothing


class CompressedRows(NamedTuple):
    """Op `i` owns the entries `offsets[i]:offsets[i + 1]`."""

    offsets: Int[Array, "ops+1"]
    neighbour: Int[Array, "edges"]
    size: Float[Array, "edges"]

    @property
    def degree(self) -> Int[Array, "ops"]:
        return jnp.diff(self.offsets)


class SparseNeighbours(NamedTuple):
    """Implements `Neighbours` for consecutive entries of a row."""

    real: Bool[Array, "width"]
    op: Int[Array, "width"]
    size: Float[Array, "width"]

    def read(self, table: Shaped[Array, "ops ..."]) -> Shaped[Array, "width ..."]:
        return _gather(table, self.op)

    def only(self, where: Bool[Array, "width"]) -> "SparseNeighbours":
        return self._replace(real=self.real & where)

    def spread_max(
        self, table: Float[Array, "ops columns"], rows: Float[Array, "width columns"]
    ) -> Float[Array, "ops columns"]:
        return self._at(table).max(rows, **_DISTINCT)

    def spread_add(
        self, table: Shaped[Array, "ops ..."], amount: ArrayLike
    ) -> Shaped[Array, "ops ..."]:
        return self._at(table).add(amount, **_DISTINCT)

    def spread_bits(
        self, layout: Layout, words: UInt32[Array, "words"], where: Bool[Array, "width"]
    ) -> UInt32[Array, "words"]:
        return words | bitset.of(layout, len(words), self.op, self.real & where)

    def _at(self, table: Shaped[Array, "ops ..."]) -> Any:
        """An update past the end is dropped."""
        return table.at[
            jnp.where(self.real, self.op, len(table) + jnp.arange(len(self.op), dtype=jnp.int32))
        ]


class Gathers:
    """The lookups of a `Layout`, by plain indexing."""

    def take(self, table: Shaped[Array, "..."], *index: Index) -> Shaped[Array, "..."]:
        return _gather(table, *index)

    def take_pairs(
        self, table: Float[Array, "rows columns"], row: Int[Array, "..."], column: Int[Array, "..."]
    ) -> Float[Array, "..."]:
        return _gather(table, row, column)

    def compute_for(self, function: Callable[[Index], Tree], ops: Int[Array, "count"]) -> Tree:
        return function(ops)

    def unpermute(
        self, values: Int[Array, "count"], permutation: Int[Array, "count"]
    ) -> Int[Array, "count"]:
        return jnp.zeros_like(values).at[permutation].set(values, wrap_negative_indices=False)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class PlainSparse(Gathers, Layout):
    """Implements `Layout` for a CPU, where a lookup and a loop of any length are both cheap.

    Attributes:
      capacity: The padded number of edges.
    """

    capacity: int

    def edges(
        self, arcs: Int[np.ndarray, "edges 2"], sizes: Float[np.ndarray, "edges"], ops: int
    ) -> CompressedRows:
        order, spare = np.lexsort((arcs[:, 1], arcs[:, 0])), (0, self.capacity - len(arcs))
        arrays: tuple[Any, ...] = (
            np.searchsorted(arcs[order, 0], np.arange(ops + 1)).astype(np.int32),
            np.pad(arcs[order, 1].astype(np.int32), spare),
            np.pad(sizes[order], spare),
        )
        return CompressedRows(*arrays)

    def columns(
        self, table: Float[Array, "rows columns"], index: Int[Array, "..."]
    ) -> Sequence[Float[Array, "..."]]:
        return [_gather(column, index) for column in table.T]  # each fuses into its reader

    def in_parts(self, function: Callable[[Any], Tree], batch: Any) -> Tree:
        count = len(jax.tree.leaves(batch)[0])
        if count <= _LANES:
            return function(batch)
        parts = -(-count // _LANES)
        lanes = round_up(-(-count // parts), _VECTOR)
        rows = np.minimum(np.arange(parts * lanes), count - 1).reshape(parts, lanes)
        found = lax.map(
            lambda some: function(jax.tree.map(lambda x: jnp.asarray(x)[some], batch)), rows
        )
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], found)

    def orient(self, batch: Tree) -> Tree:
        return batch

    def read_before_update(self, value: Tree, table: Carry) -> tuple[Tree, Carry]:
        # Only if the read comes strictly first does XLA update the table in place.
        return lax.optimization_barrier((value, table))

    def put(
        self, table: Shaped[Array, "rows ..."], index: Int[Array, ""], row: Shaped[Array, "..."]
    ) -> Shaped[Array, "rows ..."]:
        return table.at[index].set(row, wrap_negative_indices=False)

    def fold(
        self,
        edges: CompressedRows,
        op: Int[Array, ""],
        visit: Callable[[Carry, Neighbours], Carry],
        initial: Carry,
        width: int = 4,
    ) -> Carry:
        first, end = _gather(edges.offsets, op), _gather(edges.offsets, op + 1)
        return lax.fori_loop(
            0,
            lax.div(_batch_max(end - first) + width - 1, np.int32(width)),
            lambda turn, carry: visit(carry, _block(edges, first + turn * width, end, width)),
            initial,
        )

    def narrow(self, needed: Bool[Array, "ops"], function: Callable[[Index], Tree]) -> Tree:
        first, ops = jnp.argsort(~needed, stable=True), len(needed)
        sizes = [size for size in _lengths(ops) if size >= min(_NARROWEST, ops)]
        count = jnp.sum(needed, dtype=jnp.int32)
        return _shortest(count, sizes, lambda size: function(first[:size] if size < ops else ALL))

    def turns(self, num_ops: Int[Array, ""], ops: int) -> Int[Array, ""] | int:
        return _batch_max(num_ops)

    def repeat(
        self,
        step: Callable[[Array, Carry], Carry],
        initial: Carry,
        count: Int[Array, ""],
        most: int,
    ) -> Carry:
        return lax.fori_loop(0, count, step, initial)

    def scan(
        self,
        step: Callable[[Carry, Any], tuple[Carry, Any]],
        initial: Carry,
        inputs: Any,
        num_ops: Int[Array, ""],
    ) -> tuple[Carry, Any]:
        real = jnp.arange(len(jax.tree.leaves(inputs)[0])) < _batch_max(num_ops)
        step = jax.jit(step)  # so that finding its output's shape costs no second trace
        shapes = jax.eval_shape(step, initial, jax.tree.map(lambda leaf: leaf[0], inputs))[1]

        def skip(carry: Carry, _: Any) -> tuple[Carry, Any]:
            return carry, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

        def step_if_real(carry: Carry, turn: tuple[Array, Any]) -> tuple[Carry, Any]:
            return lax.cond(turn[0], step, skip, carry, turn[1])

        return lax.scan(step_if_real, initial, (real, inputs))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sparse(Fenced, PlainSparse):
    """A `PlainSparse` that XLA can vectorise. It samples far faster, and is slower to compile."""

    def plain(self) -> Layout:
        return PlainSparse(self.capacity)

    def columns(
        self, table: Float[Array, "rows columns"], index: Int[Array, "..."]
    ) -> Sequence[Float[Array, "..."]]:
        found = tiles(_gather(table, index))
        return [found[..., column // TILE, column % TILE] for column in range(table.shape[1])]

    def shortest(
        self, needed: Int[Array, ""], lengths: Sequence[int], function: Callable[[int], Tree]
    ) -> Tree:
        return _shortest(needed, lengths, function)


def _lengths(most: int) -> list[int]:
    return sorted({math.ceil(share * most) for share in _SHARES})


def _shortest(
    needed: Int[Array, ""], lengths: Sequence[int], function: Callable[[int], Tree]
) -> Tree:
    """Calls `function` with the first of `lengths` that serves the whole batch."""
    branches = [functools.partial(function, length) for length in lengths]
    return lax.switch(jnp.sum(_batch_max(needed) > np.array(lengths[:-1], np.int32)), branches)


def _gather(table: Shaped[Array, "..."], *index: Index) -> Shaped[Array, "..."]:
    """Indices are never negative, which spares a check per element."""
    return jnp.asarray(table).at[index].get(mode="clip", wrap_negative_indices=False)


def _block(
    edges: CompressedRows, first: Int[Array, ""], end: Int[Array, ""], width: int
) -> SparseNeighbours:
    entry = first + jnp.arange(width, dtype=jnp.int32)
    return SparseNeighbours(
        entry < end, _gather(edges.neighbour, entry), _gather(edges.size, entry)
    )


@jax.custom_batching.custom_vmap
def _batch_max(count: Int[Array, ""]) -> Int[Array, ""]:
    """Returns the largest `count` across all enclosing `vmap`s, as an unbatched value.

    A loop or branch on a batched value makes `vmap` select over its whole carry at each turn.
    """
    return count


@_batch_max.def_vmap
def _batch_max_rule(
    axis_size: int, in_batched: list[bool], counts: Int[Array, "batch"]
) -> tuple[Int[Array, ""], bool]:
    return _batch_max(jnp.max(counts)), False
