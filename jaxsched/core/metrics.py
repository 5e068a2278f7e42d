"""The paper's three measures of diversity (appendix E.2), as means over all pairs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int


class Diversity(NamedTuple):
    """Mean distances between two different schedules of a set.

    Attributes:
      ged: The device-chain edges that only one of the two has, per 100 edges in both together.
      d_inv: The L2 distance between their start times, in mean runtimes.
      d_sen: The same, with each op's device appended to its start time as a one-hot vector.
    """

    ged: Float[Array, ""]
    d_inv: Float[Array, ""]
    d_sen: Float[Array, ""]


@jax.jit
def diversity(
    start: Float[Array, "schedules ops"],
    device: Int[Array, "schedules ops"],
    previous: Int[Array, "schedules ops"],
    real: Bool[Array, "schedules"],
) -> Diversity:
    """`previous` is the op before each op on its device, or -1. One schedule alone gives zeros."""
    links = jnp.sum(previous >= 0, axis=1)

    def from_one(index: Int[Array, ""]) -> Float[Array, "3"]:
        shared = jnp.sum((previous == previous[index]) & (previous >= 0), axis=1)
        total = links + links[index]
        shift = jnp.sum(jnp.square(start - start[index]), axis=1)
        moved = jnp.sum(device != device[index], axis=1)
        distances = [
            100 * (total - 2 * shared) / jnp.maximum(total, 1),
            shift**0.5,
            (shift + 2 * moved) ** 0.5,
        ]
        return jnp.sum(jnp.stack(distances) * real * real[index], axis=1)

    count = jnp.sum(real).astype(jnp.float32)
    sums = jnp.sum(lax.map(from_one, jnp.arange(len(real)), batch_size=8), axis=0)
    return Diversity(*(sums / jnp.maximum(count * (count - 1), 1)))
