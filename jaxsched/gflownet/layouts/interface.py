"""The primitives behind which the layouts differ. Each is written for one schedule."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped, UInt32

from jaxsched.gflownet.layouts.arithmetic import Arithmetic, Tree

Carry = TypeVar("Carry")
Index = Int[Array, "..."] | int | slice

ALL = slice(None)  # an index that keeps its whole axis


class Edges(Protocol):
    """Every op's edges in one direction."""

    @property
    def degree(self) -> Int[Array, "ops"]:
        """The number of edges of each op."""


class Neighbours(Protocol):
    """Some of one op's neighbours. Entries that are not `real` hold arbitrary finite values."""

    @property
    def real(self) -> Bool[Array, "width"]:
        """Which entries are edges."""

    @property
    def op(self) -> Int[Array, "width"]:
        """The op at the other end of each, in rising order."""

    @property
    def size(self) -> Float[Array, "width"]:
        """The data on each."""

    def read(self, table: Shaped[Array, "ops ..."]) -> Shaped[Array, "width ..."]:
        """Returns each neighbour's row."""

    def only(self, where: Bool[Array, "width"]) -> "Neighbours":
        """Returns those for which `where` holds."""

    def spread_max(
        self, table: Float[Array, "ops columns"], rows: Float[Array, "width columns"]
    ) -> Float[Array, "ops columns"]:
        """Raises each neighbour's row to at least the given one."""

    def spread_add(
        self, table: Shaped[Array, "ops ..."], amount: ArrayLike
    ) -> Shaped[Array, "ops ..."]:
        """Adds `amount` to each neighbour's row."""

    def spread_bits(
        self, layout: "Layout", words: UInt32[Array, "words"], where: Bool[Array, "width"]
    ) -> UInt32[Array, "words"]:
        """Adds the neighbours for which `where` holds to a `bitset` that lacks them."""


class Layout(Arithmetic, abc.ABC):
    """Lookups, loops and sums. It has no arrays, so under `jit` it is part of a problem's type."""

    @abc.abstractmethod
    def edges(
        self,
        arcs: Int[np.ndarray, "edges 2"],
        sizes: Float[np.ndarray, "edges"],
        ops: int,
    ) -> Edges:
        """Stores (owner, neighbour) `arcs`, on the host."""

    @abc.abstractmethod
    def take(self, table: Shaped[Array, "..."], *index: Index) -> Shaped[Array, "..."]:
        """Returns `table[index]`, for one index or two of which at most one is an array."""

    def rows(self, table: Shaped[Array, "rows ..."], index: Int[Array, "..."]) -> Array:
        """Returns `table[index]`, fenced for the arithmetic that reads it."""
        found = self.take(table, index)
        return self.fence_rows(found) if jnp.ndim(table) > 1 else self.fence(found)

    def columns(
        self, table: Float[Array, "rows columns"], index: Int[Array, "..."]
    ) -> Sequence[Float[Array, "..."]]:
        """Returns each column of `table[index]`. Their number is a multiple of `TILE`."""
        return jnp.unstack(self.take(table, index), axis=-1)

    @abc.abstractmethod
    def take_pairs(
        self, table: Float[Array, "rows columns"], row: Int[Array, "..."], column: Int[Array, "..."]
    ) -> Float[Array, "..."]:
        """Returns `table[row, column]`, where both may be arrays."""

    @abc.abstractmethod
    def put(
        self, table: Shaped[Array, "rows ..."], index: Int[Array, ""], row: Shaped[Array, "..."]
    ) -> Shaped[Array, "rows ..."]:
        """Returns `table` with one row replaced."""

    @abc.abstractmethod
    def unpermute(
        self, values: Int[Array, "count"], permutation: Int[Array, "count"]
    ) -> Int[Array, "count"]:
        """Returns the table for which `take(table, permutation)` is `values`."""

    @abc.abstractmethod
    def fold(
        self,
        edges: Any,
        op: Int[Array, ""],
        visit: Callable[[Carry, Neighbours], Carry],
        initial: Carry,
        width: int = 4,
    ) -> Carry:
        """Folds `visit` over the neighbours of `op`: all at once, or else `width` at a time."""

    @abc.abstractmethod
    def turns(self, num_ops: Int[Array, ""], ops: int) -> Int[Array, ""] | int:
        """Returns the length of a loop over the ops. Its body must be harmless on padding."""

    @abc.abstractmethod
    def repeat(
        self,
        step: Callable[[Array, Carry], Carry],
        initial: Carry,
        count: Int[Array, ""],
        most: int,
    ) -> Carry:
        """`lax.fori_loop` for `count` turns, which is at most `most`."""

    @abc.abstractmethod
    def scan(
        self,
        step: Callable[[Carry, Any], tuple[Carry, Any]],
        initial: Carry,
        inputs: Any,
        num_ops: Int[Array, ""],
    ) -> tuple[Carry, Any]:
        """`lax.scan` with a step per op. Steps past `num_ops` may run, or else put out zeros."""

    # The rest change no result. Each picks the faster of two ways to say the same thing.

    @abc.abstractmethod
    def in_parts(self, function: Callable[[Any], Tree], batch: Any) -> Tree:
        """Returns `function(batch)`, for a function that treats each of its rows alone."""

    @abc.abstractmethod
    def orient(self, batch: Tree) -> Tree:
        """Turns a batch's axes between their usual order and the one that a loop should carry."""

    @abc.abstractmethod
    def compute_for(self, function: Callable[[Index], Tree], ops: Int[Array, "count"]) -> Tree:
        """Returns `function(ops)`, which may be cheaper to pick out of `function(ALL)`."""

    @abc.abstractmethod
    def read_before_update(self, value: Tree, table: Carry) -> tuple[Tree, Carry]:
        """Returns both. `value` was read from `table`, which is about to be updated."""

    @abc.abstractmethod
    def narrow(self, needed: Bool[Array, "ops"], function: Callable[[Index], Tree]) -> Tree:
        """Returns `function(ops)`, for some distinct ops that include the `needed` ones."""

    def shortest(
        self, needed: Int[Array, ""], lengths: Sequence[int], function: Callable[[int], Tree]
    ) -> Tree:
        """Returns `function(length)`, for the last of `lengths` or one of at least `needed`."""
        return function(lengths[-1])

    def plain(self) -> "Layout":
        """Returns a layout of the same edges that suits a gradient, and is quicker to compile."""
        return self
