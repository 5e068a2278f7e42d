"""Makes, trains, saves and loads the weights of the built-in networks."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsched.functional.sampling import rollout, score
from jaxsched.gflownet import losses, reward
from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.policies import weights
from jaxsched.gflownet.policies.config import ModelConfig
from jaxsched.gflownet.policies.own import ConditionalPolicy
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.gflownet.sampling.construction import Trajectory
from jaxsched.utils.errors import InputError, brief
from jaxsched.utils.files import PathLike


def load_policy(checkpoint: PathLike | None = None) -> ConditionalPolicy:
    """Returns trained weights, as a pytree that `jax.grad` and Optax can work on.

    >>> from jaxsched import Graph
    >>> from jaxsched.functional import pad
    >>> problem = pad(Graph({"a": 1, "b": 1}), num_devices=2)
    >>> policy = load_policy()(problem, 0.01)
    >>> rollout(problem, policy, jax.random.key(0), samples=2).makespan.tolist()
    [1.0, 1.0]

    Args:
      checkpoint: A weights file, a training run's folder or "paper", in place of the default.

    Returns:
      A function of a problem and a temperature. The other functions here take what that returns
      as their `policy`.

    Raises:
      InputError: The checkpoint cannot be read.
    """
    return jax.device_put(weights.load(checkpoint))


def untrained_policy(config: ModelConfig, key: PRNGKeyArray) -> ConditionalPolicy:
    """Returns fresh weights, as `load_policy` returns trained ones.

    Args:
      config: The network. `ModelConfig("stepwise")` is the paper's.
      key: A JAX random key.

    Returns:
      A pytree that is a function of a problem and a temperature.
    """
    if not isinstance(config, ModelConfig):
        raise InputError(f"config must be a jaxsched.ModelConfig, not {brief(config)}")
    return Policy.untrained(config, key)


def save_policy(policy: ConditionalPolicy, path: PathLike) -> None:
    """Writes a weights file, which `load_policy` and any `checkpoint` argument read.

    Args:
      policy: From `load_policy` or `untrained_policy`, after any training.
      path: Where. An existing file is replaced in one step.

    Raises:
      InputError: It is a policy of your own, its weights are not finite, or the file cannot be
        written.
    """
    if not isinstance(policy, Policy):
        raise InputError("only weights from load_policy or untrained_policy can be saved")
    weights.check_finite(policy)
    weights.save(policy, path)


def train_step(
    policy: ConditionalPolicy,
    optimiser: optax.GradientTransformation,
    state: optax.OptState,
    problem: Problem,
    temperature: Float[Array, ""] | float,
    key: PRNGKeyArray,
    samples: int,
    log_reward: Callable[[Trajectory], Float[Array, "samples"]] | None = None,
) -> tuple[ConditionalPolicy, optax.OptState, Float[Array, ""]]:
    """Takes one step of the paper's training: roll out, score, and descend the variance loss.

    Args:
      policy: A pytree that is a function of a problem and a temperature.
      optimiser: Any of Optax's. Under `jit` it must be static, as `samples` and `log_reward` must.
      state: The optimiser's, at first `optimiser.init(policy)`.
      problem: One problem.
      temperature: The paper's sigma.
      key: A JAX random key.
      samples: How many trajectories to draw.
      log_reward: Maps trajectories to log rewards. By default it is the paper's.

    Returns:
      The new policy, the optimiser's new state, and the loss before the step.
    """
    temperature = jnp.asarray(temperature, jnp.float32)
    drawn = rollout(problem, policy(problem, temperature), key, samples)
    offset = jnp.mean(reward.speedup(problem, drawn.makespan))
    rewards = (
        log_reward(drawn)
        if log_reward
        else reward.log_reward(problem, drawn.makespan, temperature, offset=offset)
    )

    def loss(policy: ConditionalPolicy) -> Float[Array, ""]:
        scores = score(problem, policy(problem, temperature), drawn)
        return losses.variance_loss(losses.zeta(scores, rewards))

    value, gradients = jax.value_and_grad(loss)(policy)
    updates, state = optimiser.update(gradients, state, policy)  # type: ignore[arg-type]
    return optax.apply_updates(policy, updates), state, value  # type: ignore[arg-type,return-value]
