"""Several tables side by side, so that one lookup reads a row of them all."""

import dataclasses
from typing import Any, Generic

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsched.gflownet.layouts.arithmetic import TILE, Arithmetic, Tree
from jaxsched.gflownet.layouts.interface import Layout


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(Generic[Tree]):
    """A pytree of numbers for each op. Integers must be exact in float32."""

    matrix: Float[Array, "ops columns"]
    structure: Any = dataclasses.field(metadata={"static": True})
    types: tuple[Any, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tables: Tree) -> "Packed[Tree]":
        """Packs them. Do that outside the loop that reads them."""
        leaves, structure = jax.tree.flatten(tables)
        matrix = jnp.pad(
            jnp.stack(leaves, 1, dtype=jnp.float32), ((0, 0), (0, -len(leaves) % TILE))
        )
        return cls(matrix, structure, tuple(leaf.dtype for leaf in leaves))

    def take(
        self, layout: Layout, index: Int[Array, "..."], sums: Arithmetic | None = None
    ) -> Tree:
        """Returns each table's entries at `index`, stored as `sums` or else `layout` wants them."""
        columns = (sums or layout).columns(layout.take(self.matrix, index))
        leaves = [column.astype(kind) for column, kind in zip(columns, self.types, strict=False)]
        return jax.tree.unflatten(self.structure, leaves)  # type: ignore[no-any-return]
