"""Active search: the paper's loss on the problem at hand (Bello et al., 2016).

It leaves the encoder as it is, and trains a few numbers for each op (Hottung, Kwon and Tierney,
2022). `search_step` is after one good schedule, and `fit` after samples of R/Z.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsched.gflownet import losses, reward, rollout
from jaxsched.gflownet.environment import State
from jaxsched.gflownet.padded import cost_rule
from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.policies import own
from jaxsched.gflownet.policies.cached.records import Context
from jaxsched.gflownet.policies.interface import Biases, BoundNetwork, Logits
from jaxsched.gflownet.reward import OwnReward
from jaxsched.gflownet.sampling import categorical
from jaxsched.gflownet.sampling.construction import Trajectory

# A search scales its gradient to a mean square of 1, and adds that to each op's second moment.
# Plain Adam would move an op that seldom matters as far as any, and so at random.
_SEARCH_ADAM, _FIT_ADAM = optax.scale_by_adam(b1=0.5, eps_root=1.0), optax.scale_by_adam()
# Rates are shares of the scale of the policy's learned terms, by the share of the steps taken.
_SEARCH_RATE = optax.cosine_decay_schedule(0.3, decay_steps=1, alpha=0.1)
_FIT_RATE = optax.cosine_decay_schedule(0.03, decay_steps=1, alpha=0.02)
# A search's temperature is this share of the spread of the batch's speedups, so it suits any graph.
_SEARCH_WARMTH = optax.exponential_decay(0.04, transition_steps=1, decay_rate=0.25)
_LEAST_SPREAD = 1e-6
_FIT_SAMPLES = 128
# What a fit may change, beside the biases: the encoder's outputs, and the heads that read them.
_HEADS = "progress_head", "device_progress", "device_head", "removal_head"
_TABLES = (
    *("op_rows", "progress_bias", "shared_kernel", "shared_bias"),
    *("device_rows", "device_bias", "removal_weights", "removal_bias"),
)


class Adaptation(NamedTuple):
    """What has been learned of one problem."""

    offsets: Any  # a pytree of numbers to add to the policy's
    optimiser: optax.OptState

    @classmethod
    def start(cls, like: Any) -> "Adaptation":
        """Returns zeros in the shapes of `like`."""
        zeros = optax.tree.zeros_like(like)
        return cls(zeros, _FIT_ADAM.init(zeros))

    def descend(
        self, adam: optax.GradientTransformation, gradients: Any, rate: Any
    ) -> "Adaptation":
        """Takes a step, in which what is not a number counts as 0."""
        direction, optimiser = adam.update(jax.tree.map(jnp.nan_to_num, gradients), self.optimiser)
        return Adaptation(optax.tree.add_scale(self.offsets, -rate, direction), optimiser)


class _Offsets(NamedTuple):
    """What a fit adds to a policy."""

    biases: Biases
    tables: dict[str, Any]
    heads: dict[str, Any]


def no_biases(problem: Problem) -> Biases:
    """Returns those that change nothing."""
    return Biases(jnp.zeros(problem.shape[0]), jnp.zeros(problem.shape))


def biased(policy: BoundNetwork, biases: Biases) -> BoundNetwork:
    """Returns the policy with `biases` added to its forward logits."""
    if isinstance(policy.context, Context):
        return policy._replace(context=policy.context._replace(biases=biases))

    def logits(state: State) -> Logits:
        forward, backward = policy(state)
        return forward + biases.op[:, None] + biases.device, backward

    return own.bound(policy.problem, logits)


def search_step(
    policy: BoundNetwork,
    before: Adaptation,
    keys: PRNGKeyArray,
    progress: Float[Array, ""],
    temperature: Float[Array, ""] | None = None,
) -> tuple[Adaptation, Trajectory]:
    """Draws a batch under the biases so far, and moves them. `progress` runs from 0 to 1."""
    problem = policy.problem
    drawn = rollout.unroll(problem, biased(policy, before.offsets).act, keys)

    def log_forward(biases: Biases) -> Float[Array, "samples"]:
        if not isinstance(policy.context, Context):
            return jnp.sum(biased(policy, biases).score(drawn).log_forward, axis=1)
        steps = recorded_log_forward(problem, drawn, optax.tree.sub(biases, before.offsets))
        return jnp.sum(steps, axis=1, where=problem.op_mask)

    scale = policy.context.scale if isinstance(policy.context, Context) else 1.0
    return learn(before, problem, drawn.makespan, log_forward, scale, progress, temperature), drawn


def learn(
    before: Adaptation,
    problem: Problem,
    makespan: Float[Array, "samples"],
    log_forward: Callable[[Biases], Float[Array, "samples"]],
    scale: Float[Array, ""] | float,
    progress: Float[Array, ""],
    temperature: Float[Array, ""] | None,
) -> Adaptation:
    """Descends the variance loss of one batch, for a policy whose learned terms have this `scale`.

    The backward policy counts as constant, since it matters little which of the equally good
    schedules a search ends on.
    """
    speedup = reward.speedup(problem, makespan)
    if temperature is None:
        temperature = _SEARCH_WARMTH(progress) * jnp.maximum(jnp.std(speedup), _LEAST_SPREAD)
    log_reward = reward.log_reward(problem, makespan, temperature, offset=speedup.mean())
    gradients = jax.grad(lambda biases: losses.variance_loss(log_reward - log_forward(biases)))
    scaled = jax.tree.map(
        lambda leaf: leaf / jnp.sqrt(jnp.mean(leaf**2)), gradients(before.offsets)
    )
    return before.descend(_SEARCH_ADAM, scaled, _SEARCH_RATE(progress) * scale)


def recorded_log_forward(
    problem: Problem, drawn: Trajectory, change: Biases
) -> Float[Array, "*samples steps"]:
    """Scores the default policy's steps after a `change` of its biases, from the logits alone.

    An op is scored against those that could have taken its device. Its order with the others mostly
    interleaves the same lists, and would only add noise.
    """
    seen, rivals = drawn.seen, drawn.seen.ops.offered
    if problem.graph.device_runtimes is not None:
        rivals &= cost_rule.allowed(problem)[seen.ops.slots.op, drawn.device[..., None]]
    of_ops = seen.ops.logits + change.op[seen.ops.slots.op]
    of_devices = seen.device_logits + change.device[drawn.op]
    log_op, _ = categorical.score(of_ops, rivals, seen.ops.slot)
    log_device, _ = categorical.score(of_devices, seen.allowed, drawn.device)
    return log_op + log_device


def fit(
    policy: BoundNetwork,
    temperature: Float[Array, ""],
    key: PRNGKeyArray,
    steps: Int[Array, ""],
    own_reward: OwnReward | None = None,
) -> BoundNetwork:
    """Returns the policy after that many steps towards R/Z."""
    problem = policy.problem
    is_cached = isinstance(policy.context, Context)
    tables = {name: getattr(policy.context, name) for name in _TABLES if is_cached}
    heads = {name: getattr(policy.network, name) for name in _HEADS if is_cached}

    def adapted(offsets: _Offsets) -> BoundNetwork:
        if not is_cached:
            return biased(policy, offsets.biases)
        network = nnx.clone(policy.network)
        for name, head in optax.tree.add(heads, offsets.heads).items():
            setattr(network, name, head)
        context = policy.context._replace(**optax.tree.add(tables, offsets.tables))
        return biased(BoundNetwork(network, context, problem), offsets.biases)

    def loss(drawn: Trajectory, offsets: _Offsets) -> Float[Array, ""]:
        scores = adapted(offsets).score(drawn, on_policy=True)
        offset = jnp.mean(reward.speedup(problem, drawn.makespan))
        log_reward = reward.of_trajectories(problem, drawn, temperature, own_reward, offset)
        # The backward policy follows the KL divergence's own gradient, which is its likelihood's.
        held = scores._replace(log_backward=lax.stop_gradient(scores.log_backward))
        likelihood = jnp.mean(jnp.sum(scores.log_backward, axis=1))
        return losses.variance_loss(losses.zeta(held, log_reward)) - 2 * likelihood

    def advance(step: Int[Array, ""], before: Adaptation) -> Adaptation:
        keys = rollout.sample_keys(key, step, jnp.arange(_FIT_SAMPLES))
        drawn = rollout.unroll(problem, adapted(before.offsets).act, keys)
        gradients = jax.grad(loss, argnums=1)(drawn, before.offsets)
        return before.descend(_FIT_ADAM, gradients, _FIT_RATE(step / steps))

    start = Adaptation.start(_Offsets(no_biases(problem), tables, heads))
    return adapted(lax.fori_loop(0, steps, advance, start).offsets)
