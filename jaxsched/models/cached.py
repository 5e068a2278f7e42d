"""The default policy: encode the problem once, then score each step with small heads.

An action is factored into an op and then its device. Each head adds a learned term to a
list-scheduling rule whose gain grows as the temperature falls, so the untrained policy is already
a noisy list scheduler.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Bool, Float, Int

from jaxsched.core import environment, levels
from jaxsched.core.indexing import take
from jaxsched.core.padding import Problem
from jaxsched.models import categorical, features
from jaxsched.models.config import ModelConfig
from jaxsched.models.interface import Scores, Trajectory
from jaxsched.models.topoformer import Mlp, Topoformer

_HIDDEN = 16
# Training goes no colder than this. Beyond it the learned terms' small errors would only be
# amplified, so they stop growing and the rules take over.
_SHARPEST_LEARNED = 1e6
# The rules, as weights on the features. Forward: start soon, prefer a long path, finish early and
# leave little idle time. Backward: remove the op that started last.
_OP_RULE = (0, -4, 1, 0, 0, 0, 0, 0, 0, 0, -0.5)
_DEVICE_RULE = (-2, 0, 0, 0, 0, 0, 0, 0, -0.2, 0, 0, 0, -0.2)
_REMOVAL_RULE = (2, 0, 0, 0)


class Context(NamedTuple):
    """The encoder's output: for each op, its own parameters for the three heads."""

    outlook: levels.Outlook
    scale: Float[Array, ""]  # of the learned terms
    op_weights: Float[Array, "ops features"]
    progress_bias: Float[Array, "hidden"]
    device_weights: Float[Array, "ops features"]
    device_bias: Float[Array, "ops hidden"]
    removal_weights: Float[Array, "features"]
    removal_bias: Float[Array, "ops hidden"]


class Seen(NamedTuple):
    """One step's inputs to the forward heads."""

    window: features.Window
    slot: Int[Array, ""]
    devices: Float[Array, "devices features"]


class CachedPolicy(nnx.Module):
    """Implements `Network` for any number of ops and devices."""

    def __init__(self, config: ModelConfig, *, rngs: nnx.Rngs) -> None:
        width, zeros = config.width, nnx.initializers.zeros
        self.encoder = Topoformer(config, features.GRAPH_FEATURES, features.CONDITIONS, rngs=rngs)
        self.norm = nnx.LayerNorm(width, rngs=rngs)
        self.gains = nnx.Linear(width, 4, kernel_init=zeros, rngs=rngs)
        self.op_weights = nnx.Linear(width, features.OP_FEATURES, kernel_init=zeros, rngs=rngs)
        self.progress_bias = nnx.Linear(width, _HIDDEN, rngs=rngs)
        self.progress_head = Mlp(
            features.PROGRESS_FEATURES, _HIDDEN, features.OP_FEATURES, rngs=rngs
        )
        self.device_weights = nnx.Linear(
            width, features.DEVICE_FEATURES, kernel_init=zeros, rngs=rngs
        )
        self.device_bias = nnx.Linear(width, _HIDDEN, rngs=rngs)
        self.device_progress = nnx.Linear(features.PROGRESS_FEATURES, _HIDDEN, rngs=rngs)
        self.device_head = Mlp(features.DEVICE_FEATURES, _HIDDEN, 1, rngs=rngs)
        self.removal_bias = nnx.Linear(width, _HIDDEN, rngs=rngs)
        self.removal_head = Mlp(features.REMOVAL_FEATURES, _HIDDEN, 1, rngs=rngs)

    def encode(self, problem: Problem, temperature: Float[Array, ""]) -> Context:
        description = features.describe(problem, temperature)
        condition = self.encoder.condition(description.conditions)
        hidden = self.norm(self.encoder(description.ops, problem.graph.relations, condition))
        base = _gain(description.sharpness)
        gain = jnp.exp(3 * jnp.tanh(self.gains(condition) / 3))
        scale = (0.5 + _gain(jnp.minimum(description.sharpness, _SHARPEST_LEARNED)) / 4) * gain[3]
        return Context(
            outlook=description.outlook,
            scale=scale,
            op_weights=scale * self.op_weights(hidden) + base * gain[0] * jnp.array(_OP_RULE),
            progress_bias=self.progress_bias(condition),
            device_weights=scale * self.device_weights(hidden) / 2
            + base * gain[1] * jnp.array(_DEVICE_RULE),
            device_bias=self.device_bias(hidden),
            removal_weights=jnp.tanh(base) * gain[2] * jnp.array(_REMOVAL_RULE),
            removal_bias=self.removal_bias(hidden),
        )

    def act(
        self,
        problem: Problem,
        context: Context,
        state: environment.State,
        uniforms: Float[Array, "3"],
    ) -> tuple[Int[Array, ""], Int[Array, ""], Seen]:
        window, bound = features.observe_ops(problem, context.outlook, state, uniforms[0])
        slot = categorical.draw(*self._op_logits(context, window), uniforms[1])
        op = take(window.op, slot)
        devices = features.observe_devices(problem, context.outlook, state, op, bound)
        seen = Seen(window, slot, devices)
        real = environment.device_mask(problem.costs)
        return op, categorical.draw(self._device_logits(context, seen), real, uniforms[2]), seen

    def score(
        self, problem: Problem, context: Context, trajectory: Trajectory, on_policy: bool = False
    ) -> Scores:
        seen: Seen = trajectory.seen
        op_logits, offered = jax.vmap(self._op_logits, (None, 0))(context, seen.window)
        log_op, op_entropy = categorical.score(op_logits, offered, seen.slot)
        # The wildcard's draw counts only if it is taken. Otherwise the backward policy gives it
        # the same uniform probability, and the two cancel.
        wildcard = seen.slot == features.WINDOW - 1
        log_op -= wildcard * jnp.log(features.crowd(seen.window.num_ready))
        log_device, device_entropy = categorical.score(
            jax.vmap(self._device_logits, (None, 0))(context, seen),
            environment.device_mask(problem.costs),
            trajectory.device,
        )
        op, removable, inputs = features.observe_removals(problem, context.outlook, trajectory)
        learned = self.removal_head(inputs, take(context.removal_bias, op))[..., 0]
        log_backward, _ = categorical.score(
            learned + inputs @ context.removal_weights, removable, trajectory.device
        )
        return Scores(log_op + log_device, log_backward, op_entropy + device_entropy)

    def _op_logits(
        self, context: Context, window: features.Window
    ) -> tuple[Float[Array, "window"], Bool[Array, "window"]]:
        shared = context.scale * self.progress_head(window.progress, context.progress_bias)
        weights = take(context.op_weights, window.op) + shared
        logits = weights[:, 0] + jnp.sum(weights[:, 1:] * window.features, axis=1)
        slot = jnp.arange(features.WINDOW)
        logits += (slot == features.WINDOW - 1) * jnp.log(features.crowd(window.num_ready))
        return logits, slot < window.num_ready

    def _device_logits(self, context: Context, seen: Seen) -> Float[Array, "devices"]:
        op = take(seen.window.op, seen.slot)
        bias = take(context.device_bias, op) + self.device_progress(seen.window.progress)
        learned = context.scale * self.device_head(seen.devices, bias)[:, 0]
        return learned + jnp.sum(seen.devices * take(context.device_weights, op), axis=1)


def _gain(sharpness: Float[Array, ""]) -> Float[Array, ""]:
    return sharpness / (1 + sharpness) ** 0.65
