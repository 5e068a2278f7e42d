"""Sets of ops at 32 to a word, so that a step can list ready ops without touching every op."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from jaxsched.env.layouts.interface import Layout
from jaxsched.env.sums import prefix_sum

_BITS, _LOG_BITS = 32, 5


def pack(mask: Bool[Array, "ops"]) -> UInt32[Array, "words"]:
    """Returns the set of the ops in `mask`."""
    rows = jnp.pad(mask, (0, -len(mask) % _BITS)).reshape(-1, _BITS).astype(jnp.uint32)
    return jnp.sum(rows << jnp.arange(_BITS, dtype=jnp.uint32), axis=1, dtype=jnp.uint32)


def unpack(words: UInt32[Array, "words"], ops: int) -> Bool[Array, "ops"]:
    """Inverts `pack`."""
    return (words[:, None] >> jnp.arange(_BITS, dtype=jnp.uint32) & 1).reshape(-1)[:ops] > 0


def toggle(
    words: UInt32[Array, "words"], ops: Int[Array, "count"], where: Bool[Array, "count"]
) -> UInt32[Array, "words"]:
    """Adds or removes each of the distinct `ops` for which `where` holds."""
    bits = where.astype(jnp.uint32) << (ops & (_BITS - 1)).astype(jnp.uint32)
    for op, bit in zip(ops, bits, strict=True):  # unrolled, so that it fuses into one pass
        words ^= jnp.where(op >> _LOG_BITS == jnp.arange(len(words)), bit, 0)
    return words


def count(words: UInt32[Array, "words"]) -> Int[Array, ""]:
    """Returns the number of members."""
    return jnp.sum(lax.population_count(words).astype(jnp.int32), dtype=jnp.int32)


def select(
    layout: Layout, words: UInt32[Array, "words"], ranks: Int[Array, "count"]
) -> Int[Array, "count"]:
    """Returns the members with these ranks, lowest first. A rank past the last gives any number."""
    counts = lax.population_count(words).astype(jnp.float32)
    ends = prefix_sum(counts)
    index = jnp.sum(ends[:-1, None] <= ranks, axis=0, dtype=jnp.int32)
    word = layout.take(words, index)
    rank = (ranks - layout.take(ends - counts, index)).astype(jnp.uint32)
    position = jnp.zeros_like(word)
    for half in (16, 8, 4, 2, 1):
        below = lax.population_count(word & ((jnp.uint32(1) << (position + half)) - 1))
        position = jnp.where(below <= rank, position + half, position)
    return index * _BITS + position.astype(jnp.int32)
