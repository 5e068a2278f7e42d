"""The paper's reward (section 3.3)."""

import chex
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.runtime import settings

_SHORTEST = 1e-9  # a graph may take no time at all


@settings.usual_promotion()
def speedup(problem: Problem, makespan: Float[Array, "..."]) -> Float[Array, "..."]:
    """Returns U(x), the makespan on the fastest device alone over this one.

    >>> from jaxsched import Graph, functional
    >>> problem = functional.pad(Graph({"a": 1, "b": 1}), num_devices=2)
    >>> float(functional.speedup(problem, 1.0))
    2.0

    Args:
      problem: One problem.
      makespan: Any number of makespans, in the problem's units.

    Returns:
      `sum(runtime) / makespan`, or 1 if both are 0.
    """
    chex.assert_rank(problem.runtime, 1)
    work = jnp.sum(problem.runtime)
    return jnp.where((work == 0) & (makespan == 0), 1, work / jnp.maximum(makespan, _SHORTEST))


@settings.usual_promotion()
def log_reward(
    problem: Problem,
    makespan: Float[Array, "..."],
    temperature: Float[Array, ""] | float,
    *,
    offset: Float[Array, ""] | float | None = None,
) -> Float[Array, "..."]:
    """Returns `log R(x) = (U(x) - m) / temperature`, where m is the number of devices.

    >>> from jaxsched import Graph, functional
    >>> problem = functional.pad(Graph({"a": 1, "b": 1}), num_devices=2)
    >>> float(functional.log_reward(problem, makespan=2.0, temperature=0.25))
    -4.0

    Args:
      problem: One problem.
      makespan: Any number of makespans, in the problem's units.
      temperature: The paper's sigma, in units of speedup.
      offset: A speedup to take the place of m. It changes only log Z. At a low temperature the
        log reward reaches the thousands, and the batch's mean speedup saves float32's digits.

    Returns:
      One log reward per makespan.
    """
    chex.assert_rank(jnp.asarray(temperature), 0)
    offset = problem.costs.num_devices if offset is None else offset
    return (speedup(problem, makespan) - offset) / temperature
