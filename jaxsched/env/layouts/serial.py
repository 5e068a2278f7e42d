"""The sparse layout for one schedule at a time, at about the speed of a loop in C."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Int, Shaped

from jaxsched.env.layouts.interface import Carry, Neighbours, Tree
from jaxsched.env.layouts.sparse import CompressedRows, Sparse, SparseNeighbours

# The mark is no documented part of XLA, so it is used only where it has been tested.
_MARKS_CALLS = jax.__version_info__ < (0, 11)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Serial(Sparse):
    """Implements `Layout` on a CPU, for code that is not under `vmap`."""

    def put(
        self, table: Shaped[Array, "rows ..."], index: Int[Array, ""], row: Shaped[Array, "..."]
    ) -> Shaped[Array, "rows ..."]:
        return lax.dynamic_update_index_in_dim(table, row, index, 0, allow_negative_indices=False)

    def fold(
        self,
        edges: CompressedRows,
        op: Int[Array, ""],
        visit: Callable[[Carry, Neighbours], Carry],
        initial: Carry,
        width: int = 4,
    ) -> Carry:
        def visit_one(entry: Int[Array, ""], carry: Carry) -> Carry:
            neighbour, size = (self.take(part, entry)[None] for part in edges[1:])
            return visit(carry, SparseNeighbours(jnp.ones(1, bool), neighbour, size))

        first, end = self.take(edges.offsets, op), self.take(edges.offsets, op + 1)
        return lax.fori_loop(first, end, visit_one, initial)

    def compile_whole(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        # XLA dispatches each operation in a loop on its own, unless it finds the loop tiny and
        # marks it to be compiled whole. Marking a larger one halves local search's time.
        if not _MARKS_CALLS:
            return function

        def marked(*arguments: Any) -> Tree:
            # XLA aborts on such a call if an input goes unused, so all are handed back as well.
            whole = jax.jit(lambda *inputs: (function(*inputs), lax.optimization_barrier(inputs)))
            outputs = set_xla_metadata(
                whole(*arguments), xla_cpu_small_call="true", inlineable="false"
            )
            return lax.optimization_barrier(outputs)[0]

        return marked
