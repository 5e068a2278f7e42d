"""Masked categorical distributions with finite gradients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsched.gflownet.layouts.arithmetic import Arithmetic

# Not -inf, whose product with a probability of 0 makes the entropy's gradient NaN.
_EXCLUDED = -1e30


class Drawn(NamedTuple):
    """A choice, and how likely it was."""

    choice: Int[Array, ""]
    log_probability: Float[Array, ""]


def draw(
    layout: Arithmetic,
    logits: Float[Array, "choices"],
    mask: Bool[Array, "choices"],
    uniform: Float[Array, ""],
) -> Drawn:
    """Inverts the CDF: one random number per choice made, whatever the padding."""
    logits = layout.fence(jnp.where(mask, logits, _EXCLUDED))
    weights = layout.fence(jnp.exp(logits - layout.max(logits)))
    cumulative = layout.cumsum(weights)
    # Rounding in the sums may point at an excluded choice; take the valid one before it.
    before = jnp.pad(cumulative[:-1], (1, 0))
    # The comparisons are negated so that even logits of NaN give a choice within the mask.
    is_reached = mask & ~(weights <= 0) & ~(before > uniform * cumulative[-1])
    choice = layout.fence(layout.max(is_reached * jnp.arange(len(logits), dtype=jnp.int32)))
    return Drawn(choice, jnp.log(layout.pick(weights, choice) / cumulative[-1]))


def score(
    logits: Float[Array, "... choices"], mask: Bool[Array, "... choices"], choice: Int[Array, "..."]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Returns the log probability of `choice`, and the entropy."""
    log_probs = jnp.where(mask, jax.nn.log_softmax(jnp.where(mask, logits, _EXCLUDED)), 0)
    chosen = choice[..., None] == jnp.arange(logits.shape[-1])
    return jnp.sum(chosen * log_probs, -1), -jnp.sum(jnp.exp(log_probs) * log_probs, -1)
