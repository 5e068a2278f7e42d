"""Running sums."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_LONGEST_PRODUCT = 64  # a longer triangle costs more than it saves


def prefix_sum(values: Float[Array, "count"]) -> Float[Array, "count"]:
    """`jnp.cumsum`, as a matrix product where that is faster."""
    count = len(values)
    if count > _LONGEST_PRODUCT:
        return jnp.cumsum(values)
    return jnp.matmul(values, np.triu(np.ones((count, count), np.float32)), precision="highest")
