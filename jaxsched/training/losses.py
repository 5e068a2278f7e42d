"""The losses of one group: trajectories for one graph, hardware and temperature.

`real` marks the trajectories that count. The others only fill out the last shard.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsched.models.interface import Scores

_CLIP = 0.2
_GAE_LAMBDA = 0.95


def zeta(
    scores: Scores,
    speedup: Float[Array, "samples"],
    offset: Float[Array, ""],
    temperature: Float[Array, ""],
) -> Float[Array, "samples"]:
    """Returns each trajectory's estimate of log Z (equation 8).

    The paper's log reward has the number of devices as `offset`. It reaches the thousands at a
    low temperature, so a loss that ignores the offset passes the mean speedup instead.
    """
    return (speedup - offset) / temperature + jnp.sum(scores.log_backward - scores.log_forward, -1)


def variance(zetas: Float[Array, "samples"], real: Bool[Array, "samples"]) -> Float[Array, ""]:
    """The log-partition variance loss (equation 9)."""
    return trajectory_balance(zetas, jnp.mean(zetas, where=real), real)


def trajectory_balance(
    zetas: Float[Array, "samples"], log_partition: Float[Array, ""], real: Bool[Array, "samples"]
) -> Float[Array, ""]:
    """The mean squared error of `zetas` about a given log Z (equation 15, without its half)."""
    return jnp.mean(jnp.square(zetas - log_partition), where=real)


def balanced(squared_error: Float[Array, ""]) -> Float[Array, ""]:
    """Weighs a group so that the coldest does not drown the others. The optimum stays put."""
    return squared_error / lax.stop_gradient(1 + jnp.sqrt(squared_error))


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


def clipped_surrogate(
    log_ratio: Float[Array, "samples steps"],
    advantage: Float[Array, "samples steps"],
    counted: Bool[Array, "samples steps"],
) -> Float[Array, ""]:
    """PPO's clipped loss, on standardised advantages."""
    advantage -= jnp.mean(advantage, where=counted)
    advantage /= jnp.std(advantage, where=counted) + 1e-4
    ratio = jnp.exp(jnp.minimum(log_ratio, 10))
    gain = jnp.minimum(ratio * advantage, jnp.clip(ratio, 1 - _CLIP, 1 + _CLIP) * advantage)
    return -jnp.mean(gain, where=counted)
