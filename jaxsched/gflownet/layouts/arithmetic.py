"""Sums and products along one schedule's short axes: its devices, slots and features.

All three forms give the same values, up to rounding. `vmap` adds the batch.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from jaxsched.gflownet.layouts.fence import fence

Tree = TypeVar("Tree")
Columns = tuple[Float[Array, "*rows"] | None, ...]
Inputs = Float[Array, "*rows inputs"] | Columns

_LONGEST_TRIANGLE = 64  # past this, a running sum is dearer as a product
_CHEAP_TERMS = 4  # so few are quicker to add up again in each reader than to store
_MOST_TERMS = 8  # XLA stops fusing a value that is read in many more places than this
_LONGEST_UNROLLED = 128
TILE = 4  # columns of a table that are looked up together


class Arithmetic:
    """The plain form, which suits a TPU and any gradient."""

    def fence(self, values: Tree) -> Tree:
        """Returns `values`, which were looked up or will be read more than once."""
        return values

    def fence_rows(self, rows: Shaped[Array, "... columns"]) -> Shaped[Array, "... columns"]:
        """Returns `rows`, which were looked up whole."""
        return rows

    def sum(self, values: Shaped[Array, "..."], axis: int = -1) -> Shaped[Array, "..."]:
        """Keeps the type of `values`."""
        return jnp.sum(values, axis, values.dtype)

    def min(self, values: Shaped[Array, "..."], axis: int = -1) -> Shaped[Array, "..."]:
        """`jnp.min`."""
        return jnp.min(values, axis)

    def max(self, values: Shaped[Array, "..."], axis: int = -1) -> Shaped[Array, "..."]:
        """`jnp.max`."""
        return jnp.max(values, axis)

    def argmin(self, values: Float[Array, "... count"]) -> Int[Array, "..."]:
        """`jnp.argmin`, along the last axis."""
        return jnp.argmin(values, axis=-1).astype(jnp.int32)

    def matmul(
        self, inputs: Inputs, kernel: Float[Array, "inputs outputs"], precision: str | None = None
    ) -> Float[Array, "*rows outputs"]:
        """Returns `inputs @ kernel`. They may come as a tuple of columns, in which None is 0."""
        if isinstance(inputs, tuple):
            kernel = jnp.stack([kernel[row] for row, one in enumerate(inputs) if one is not None])
            inputs = jnp.stack(jax.tree.leaves(inputs), -1)
        return jnp.matmul(inputs, kernel, precision=precision)

    def pick(self, values: Shaped[Array, "... count"], index: Int[Array, "..."]) -> Array:
        """Returns the entries at `index` along the last axis, by a sum and not a lookup."""
        is_picked = index[..., None] == jnp.arange(values.shape[-1], dtype=jnp.int32)
        return self.sum(jnp.where(is_picked, values, jnp.zeros((), values.dtype)))

    def cumsum(self, values: Float[Array, "count"]) -> Float[Array, "count"]:
        """`jnp.cumsum`, as a product where that is faster."""
        if len(values) > _LONGEST_TRIANGLE:
            return jnp.cumsum(values)
        triangle: Any = np.triu(np.ones((len(values),) * 2, np.float32))
        return self.fence(self.matmul(values, triangle, precision="highest"))


class Unrolled(Arithmetic):
    """Writes each out term by term. A reduction or a product would end a fused kernel."""

    def sum(self, values: Shaped[Array, "..."], axis: int = -1) -> Shaped[Array, "..."]:
        if values.shape[axis] > _LONGEST_UNROLLED:
            return super().sum(values, axis)
        return self._reduce(lax.add, values, axis)

    def min(self, values: Shaped[Array, "..."], axis: int = -1) -> Shaped[Array, "..."]:
        if values.shape[axis] > _LONGEST_UNROLLED:
            return super().min(values, axis)
        return self._reduce(lax.min, values, axis)

    def max(self, values: Shaped[Array, "..."], axis: int = -1) -> Shaped[Array, "..."]:
        if values.shape[axis] > _LONGEST_UNROLLED:
            return super().max(values, axis)
        return self._reduce(lax.max, values, axis)

    def matmul(
        self, inputs: Inputs, kernel: Float[Array, "inputs outputs"], precision: str | None = None
    ) -> Float[Array, "*rows outputs"]:
        return _matmul(
            inputs if isinstance(inputs, tuple) else jnp.unstack(inputs, axis=-1), kernel
        )

    @functools.partial(jax.jit, static_argnums=(0, 1, 3))  # so that each shape is traced once
    def _reduce(self, combine: Callable[[Array, Array], Array], values: Array, axis: int) -> Array:
        count = values.shape[axis]
        if count > _MOST_TERMS and count % _MOST_TERMS == 0:
            parts = functools.reduce(combine, jnp.split(values, _MOST_TERMS, axis))
            return self._reduce(combine, self.fence(parts), axis)
        terms = jnp.unstack(self.fence(values) if count > _MOST_TERMS else values, axis=axis)
        total = functools.reduce(combine, terms)
        return self.fence(total) if count > _CHEAP_TERMS else total


class Fenced(Unrolled):
    """Also stores values with the batch last, so that a CPU's vectors run along it."""

    def fence(self, values: Tree) -> Tree:
        return jax.tree.map(fence, values)

    def fence_rows(self, rows: Shaped[Array, "... columns"]) -> Shaped[Array, "... columns"]:
        if rows.shape[-1] == TILE:
            return fence(rows, inner_axes=1)
        return fence(rows if rows.shape[-1] % TILE else tiles(rows).reshape(rows.shape))

    def argmin(self, values: Float[Array, "... count"]) -> Int[Array, "..."]:
        # Only stored values may be compared so. Those computed twice can round differently.
        values, places = fence(values), jnp.arange(values.shape[-1], dtype=jnp.int32)
        return self.min(jnp.where(values <= self.min(values)[..., None], places, places[-1]))


def tiles(rows: Shaped[Array, "... columns"]) -> Shaped[Array, "... tiles tile"]:
    """Keeps a few columns side by side, so that one move copies them out of the table."""
    return fence(rows.reshape(*rows.shape[:-1], -1, TILE), inner_axes=1)


@jax.jit
def _matmul(columns: Columns, kernel: Float[Array, "inputs outputs"]) -> Array:
    terms = (one[..., None] * kernel[row] for row, one in enumerate(columns) if one is not None)
    return functools.reduce(lax.add, terms)
