"""Adam, with the clipping and the schedule of rates that we add to the paper's training."""

import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from jaxsched.gflownet.training.objectives import Recipe

_LARGEST_GRADIENT = 1.0  # one cold batch can otherwise undo much training
# Adam's first estimates of scale are poor, so the rate rises over the shorter of these.
_WARM_UP_STEPS, _WARM_UP_SHARE = 50, 0.1
# Each takes the share of the run that is over, so that a run of any length shares one compilation.
_COSINE = optax.cosine_decay_schedule(1.0, decay_steps=1, alpha=0.02)
_PPO_DECAY = optax.exponential_decay(1.0, transition_steps=1, decay_rate=0.1)


def direction(recipe: Recipe) -> optax.GradientTransformation:
    """Returns what turns a gradient into a step at a rate of 1."""
    clip = optax.identity() if recipe.as_published else optax.clip_by_global_norm(_LARGEST_GRADIENT)
    return optax.chain(clip, optax.scale_by_adam())


def share_of_peak_rate(
    recipe: Recipe, step: Int[Array, ""], steps: Int[Array, ""]
) -> Float[Array, ""]:
    """A short warm-up, then a cosine decay or, for PPO as in the paper, an exponential one."""
    decay = optax.constant_schedule(1.0) if recipe.as_published else _COSINE
    share = jnp.float32((_PPO_DECAY if recipe.loss == "ppo" else decay)(step / steps))
    if recipe.as_published:
        return share
    return share * jnp.minimum(1, (step + 1) / jnp.minimum(_WARM_UP_STEPS, _WARM_UP_SHARE * steps))
