"""Masked categorical distributions with finite gradients."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsched.env.sums import prefix_sum

# Not -inf, whose product with a probability of 0 makes the entropy's gradient NaN.
_EXCLUDED = -1e30


def draw(
    logits: Float[Array, "choices"], mask: Bool[Array, "choices"], uniform: Float[Array, ""]
) -> Int[Array, ""]:
    """Inverts the CDF: one random number per choice made, whatever the padding."""
    logits = jnp.where(mask, logits, _EXCLUDED)
    cumulative = prefix_sum(jnp.exp(logits - jnp.max(logits)))
    index = jnp.arange(len(logits), dtype=jnp.int32)
    passed = jnp.sum(cumulative <= uniform * cumulative[-1], dtype=jnp.int32)
    # Rounding in the sums may point at an excluded choice; take the valid one before it.
    return jnp.max(jnp.where(mask & (index <= passed), index, 0))


def score(
    logits: Float[Array, "... choices"], mask: Bool[Array, "... choices"], choice: Int[Array, "..."]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Returns the log probability of `choice`, and the entropy."""
    log_probs = jnp.where(mask, jax.nn.log_softmax(jnp.where(mask, logits, _EXCLUDED)), 0)
    chosen = choice[..., None] == jnp.arange(logits.shape[-1])
    return jnp.sum(chosen * log_probs, -1), -jnp.sum(jnp.exp(log_probs) * log_probs, -1)
