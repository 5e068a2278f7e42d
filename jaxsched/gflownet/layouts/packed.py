"""Pytrees held as one array, so that one lookup reads them or one write records them."""

import dataclasses
from typing import Any, Generic

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsched.gflownet.layouts.arithmetic import TILE, Tree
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

    def take(self, layout: Layout, index: Int[Array, "..."]) -> Tree:
        """Returns each table's entries at `index`."""
        columns = layout.columns(self.matrix, index)
        leaves = [column.astype(kind) for column, kind in zip(columns, self.types, strict=False)]
        return jax.tree.unflatten(self.structure, leaves)  # type: ignore[no-any-return]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stacked(Generic[Tree]):
    """A pytree of float arrays of one shape as one array, which a scan records with one write."""

    values: Float[Array, "leaves ..."]
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Tree) -> "Stacked[Tree]":
        """Stacks its leaves, after broadcasting them."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(jnp.stack(jnp.broadcast_arrays(*leaves)), structure)

    def get(self) -> Tree:
        """Returns the pytree."""
        return jax.tree.unflatten(self.structure, jnp.unstack(self.values))  # type: ignore[no-any-return]
