"""The GFlowNet losses of one group: trajectories for one graph, hardware and temperature."""

import chex
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsched.gflownet.policies.interface import Scores
from jaxsched.runtime import settings


@settings.usual_promotion()
def zeta(scores: Scores, log_reward: Float[Array, "samples"]) -> Float[Array, "samples"]:
    """Returns each trajectory's estimate of log Z (equation 7).

    `zeta = log R(x) + sum_t log P_B(s_t-1 | s_t) - sum_t log P_F(s_t | s_t-1)`

    >>> steps = jnp.array([[-1.0, -2.0]])
    >>> zeta(Scores(steps, steps / 2, entropy=-steps), log_reward=jnp.array([4.0])).tolist()
    [5.5]

    Args:
      scores: The steps of a batch of trajectories, from `score`.
      log_reward: The log reward of each one's schedule.

    Returns:
      One estimate per trajectory. They are all equal just when the flow is consistent.
    """
    chex.assert_rank([scores.log_forward, scores.log_backward], 2)
    chex.assert_shape(log_reward, scores.log_forward.shape[:1])
    return log_reward + jnp.sum(scores.log_backward - scores.log_forward, axis=-1)


@settings.usual_promotion()
def variance_loss(
    zetas: Float[Array, "samples"], *, where: Bool[Array, "samples"] | None = None
) -> Float[Array, ""]:
    """Returns the log-partition variance loss, `mean((zeta - mean(zeta))^2)` (equation 8).

    >>> float(variance_loss(jnp.array([1.0, 3.0])))
    1.0

    Args:
      zetas: From trajectories of one problem at one temperature, since log Z depends on both.
      where: The trajectories that count. By default, all.

    Returns:
      The loss.
    """
    return trajectory_balance_loss(zetas, jnp.mean(zetas, where=where), where=where)


@settings.usual_promotion()
def trajectory_balance_loss(
    zetas: Float[Array, "samples"],
    log_partition: Float[Array, ""] | float,
    *,
    where: Bool[Array, "samples"] | None = None,
) -> Float[Array, ""]:
    """Returns `mean((zeta - log Z)^2)`: equation 14, without its factor of a half.

    >>> float(trajectory_balance_loss(jnp.array([1.0, 3.0]), log_partition=0.0))
    5.0

    Args:
      zetas: From trajectories of one problem at one temperature.
      log_partition: The learned log Z of that problem and temperature.
      where: The trajectories that count. By default, all.

    Returns:
      The loss.
    """
    chex.assert_rank([zetas, jnp.asarray(log_partition)], [1, 0])
    errors = zetas - log_partition
    errors = errors if where is None else jnp.where(where, errors, 0)  # or 0 * inf in the gradient
    return jnp.mean(jnp.square(errors), where=where)
