"""Sets of ops at 32 to a word, so that a step can list ready ops without touching every op."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from jaxsched.gflownet.layouts.arithmetic import Arithmetic

_BITS, _LOG_BITS = 32, 5


def pack(mask: Bool[Array, "ops"]) -> UInt32[Array, "words"]:
    """Returns the set of the ops in `mask`."""
    rows = jnp.pad(mask, (0, -len(mask) % _BITS)).reshape(-1, _BITS).astype(jnp.uint32)
    return jnp.sum(rows << jnp.arange(_BITS, dtype=jnp.uint32), axis=1, dtype=jnp.uint32)


def unpack(words: UInt32[Array, "words"], ops: int) -> Bool[Array, "ops"]:
    """Inverts `pack`."""
    return (words[:, None] >> jnp.arange(_BITS, dtype=jnp.uint32) & 1).reshape(-1)[:ops] > 0


def of(
    layout: Arithmetic, words: int, ops: Int[Array, "count"], where: Bool[Array, "count"]
) -> UInt32[Array, "words"]:
    """Returns the set of those of the distinct `ops` for which `where` holds."""
    bits = where.astype(jnp.uint32) << (ops & (_BITS - 1)).astype(jnp.uint32)
    is_in_word = ops >> _LOG_BITS == jnp.arange(words, dtype=jnp.int32)[:, None]
    return layout.sum(jnp.where(is_in_word, bits, jnp.uint32(0)))


def count(layout: Arithmetic, words: UInt32[Array, "words"]) -> Int[Array, ""]:
    """Returns the number of members."""
    return layout.sum(lax.population_count(words).astype(jnp.int32))


def select(
    layout: Arithmetic, words: UInt32[Array, "words"], ranks: Int[Array, "count"]
) -> Int[Array, "count"]:
    """Returns the members with these ranks, lowest first. A rank past the last gives any number."""
    counts = lax.population_count(words).astype(jnp.int32)
    before = layout.cumsum(counts.astype(jnp.float32)).astype(jnp.int32) - counts
    index = layout.sum((before <= ranks[:, None]).astype(jnp.int32)) - 1
    word, rank = layout.pick(words, index), ranks - layout.pick(before, index)
    word, rank, member = layout.fence((word, rank, index * _BITS))
    for half in (16, 8, 4, 2, 1):
        below = lax.population_count(word & jnp.uint32(2**half - 1)).astype(jnp.int32)
        is_above = below <= rank
        word, rank = jnp.where(is_above, word >> half, word), rank - is_above * below
        member += is_above * half
    return member
