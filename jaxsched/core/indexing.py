"""Lookups and loops whose cost follows the real graph, not its padding, even under `vmap`."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxsched.core.padding import Edges

Carry = TypeVar("Carry")


class EdgeBlock(NamedTuple):
    """A few edges of one op. Entries that are not `real` hold some other edge's values."""

    real: Bool[Array, "width"]
    neighbour: Int[Array, "width"]
    size: Float[Array, "width"]


def take(array: Shaped[Array, "..."], *index: Any) -> Shaped[Array, "..."]:
    """`array[index]` for indices that are never negative, which spares a check per element."""
    return jnp.asarray(array).at[index].get(mode="clip", wrap_negative_indices=False)


@jax.custom_batching.custom_vmap
def batch_max(count: Int[Array, ""]) -> Int[Array, ""]:
    """Returns the largest `count` across all enclosing `vmap`s, as an unbatched value.

    A loop or branch on a batched value makes `vmap` select over its whole carry at each turn.
    """
    return count


@batch_max.def_vmap
def _batch_max_rule(
    axis_size: int, in_batched: list[bool], counts: Int[Array, "batch"]
) -> tuple[Int[Array, ""], bool]:
    return batch_max(jnp.max(counts)), False


def fold_edges(
    edges: Edges,
    op: Int[Array, ""],
    visit: Callable[[Carry, EdgeBlock], Carry],
    initial: Carry,
    width: int = 4,
) -> Carry:
    """Folds `visit` over the edges of `op`, `width` at a time."""
    first, end = take(edges.offsets, op), take(edges.offsets, op + 1)

    def visit_block(block: Int[Array, ""], carry: Carry) -> Carry:
        entry = first + block * width + jnp.arange(width)
        neighbour, size = take(edges.neighbour, entry), take(edges.size, entry)
        return visit(carry, EdgeBlock(entry < end, neighbour, size))

    return lax.fori_loop(
        0, lax.div(batch_max(end - first) + width - 1, width), visit_block, initial
    )


def scan_ops(
    step: Callable[[Carry, Int[Array, ""]], tuple[Carry, Any]],
    initial: Carry,
    num_ops: Int[Array, ""],
    length: int,
) -> tuple[Carry, Any]:
    """`lax.scan` over `range(length)` that skips the steps which are padding in the whole batch.

    Skipped steps put out zeros. `step` still sees padding where a batch mixes sizes.
    """
    longest = batch_max(num_ops)
    step = jax.jit(step)  # so that finding its output's shape costs no second trace
    shapes = jax.eval_shape(step, initial, jnp.int32(0))[1]

    def skip(carry: Carry, _: Int[Array, ""]) -> tuple[Carry, Any]:
        return carry, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    return lax.scan(
        lambda carry, time: lax.cond(time < longest, step, skip, carry, time),
        initial,
        jnp.arange(length, dtype=jnp.int32),
    )


def prefix_sum(values: Float[Array, "count"]) -> Float[Array, "count"]:
    """`jnp.cumsum`, as a matrix product where that is faster."""
    count = len(values)
    if count > 64:
        return jnp.cumsum(values)
    return jnp.matmul(values, np.triu(np.ones((count, count), np.float32)), precision="highest")


def invert(permutation: Int[Array, "count"]) -> Int[Array, "count"]:
    """Returns where each value stands in `permutation`."""
    places = jnp.arange(len(permutation), dtype=jnp.int32)
    return jnp.zeros_like(places).at[permutation].set(places, wrap_negative_indices=False)
