"""The parts of proximal policy optimisation (Schulman et al., 2017), the paper's baseline."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

EPOCHS = 3
_CLIP, _GAE_LAMBDA = 0.2, 0.95  # Schulman et al.'s
_LEAST_SPREAD = 1e-4  # of advantages; all trajectories of a group may be equally good
_LARGEST_LOG_RATIO = 10  # keeps its exponential finite


def advantages(
    values: Float[Array, "samples steps"],
    reward: Float[Array, "samples"],
    taken: Bool[Array, "steps"],
) -> Float[Array, "samples steps"]:
    """Generalised advantage estimates, for an undiscounted reward at the last step taken."""
    values = jnp.where(taken, values, reward[:, None])
    errors = jnp.diff(values, axis=1, append=reward[:, None])
    ahead = jnp.arange(len(taken))[:, None] - jnp.arange(len(taken))
    return jnp.matmul(errors, jnp.tril(_GAE_LAMBDA ** jnp.abs(ahead)), precision="highest")


def standardised(
    advantage: Float[Array, "samples steps"], counted: Bool[Array, "samples steps"]
) -> Float[Array, "samples steps"]:
    """Returns the advantages with mean 0 and standard deviation 1."""
    advantage -= jnp.mean(advantage, where=counted)
    return advantage / (jnp.std(advantage, where=counted) + _LEAST_SPREAD)


def clipped_surrogate(
    log_ratio: Float[Array, "samples steps"],
    advantage: Float[Array, "samples steps"],
    counted: Bool[Array, "samples steps"],
) -> Float[Array, ""]:
    """The clipped loss."""
    ratio = jnp.exp(jnp.minimum(log_ratio, _LARGEST_LOG_RATIO))
    gain = jnp.minimum(ratio * advantage, jnp.clip(ratio, 1 - _CLIP, 1 + _CLIP) * advantage)
    return -jnp.mean(gain, where=counted)
