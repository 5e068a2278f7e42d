"""The paper's reward (section 3.3), and the way in for a caller's own."""

import dataclasses
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.sampling.construction import Trajectory
from jaxsched.runtime import settings
from jaxsched.runtime.kernels import Foreign
from jaxsched.utils.errors import InputError, brief

_SHORTEST = 1e-9  # a graph may take no time at all
# Takes one problem, a batch of its trajectories and a temperature.
LogReward = Callable[[Problem, Trajectory, Float[Array, ""]], Float[Array, "samples"]]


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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OwnReward(Foreign):
    """A caller's `LogReward`, as an argument of a kernel."""

    function: jax.tree_util.Partial

    @classmethod
    def of(cls, function: LogReward | None) -> "OwnReward | None":
        """What a plain function closes over may have changed, so `jit` must not know it again."""
        if function is None:
            return None
        if not callable(function):
            raise InputError(
                "log_reward must take a problem, trajectories and a temperature, not be "
                f"{brief(function)}"
            )
        if isinstance(function, jax.tree_util.Partial):
            return cls(function)
        return cls(jax.tree_util.Partial(lambda *arguments: function(*arguments)))


def of_trajectories(
    problem: Problem,
    drawn: Trajectory,
    temperature: Float[Array, ""],
    own: OwnReward | None = None,
    offset: Float[Array, ""] | None = None,
) -> Float[Array, "samples"]:
    """Returns their `own` log rewards, or else the paper's about that `offset`."""
    if own is None:
        return log_reward(problem, drawn.makespan, temperature, offset=offset)
    values = jnp.asarray(own.function(problem, drawn, temperature), jnp.float32)
    if values.shape != drawn.makespan.shape:
        raise InputError(
            f"log_reward must return one number for each of the {len(drawn.makespan)} "
            f"trajectories, not an array of shape {values.shape}"
        )
    return values
