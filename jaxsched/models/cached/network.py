"""The default policy: encode the problem once, then score each step with small heads.

An action is factored into an op and then its device. Each head adds a learned term to a
list-scheduling rule whose gain grows as the temperature falls, so the untrained policy is already
a noisy list scheduler.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsched.env import environment
from jaxsched.env.construction import Action, Trajectory
from jaxsched.env.environment import State
from jaxsched.env.tensors import Problem
from jaxsched.models import categorical
from jaxsched.models.cached import observation
from jaxsched.models.cached.description import Description, describe
from jaxsched.models.cached.features import (
    Conditions,
    DeviceFeatures,
    GraphFeatures,
    OpFeatures,
    Progress,
    RemovalFeatures,
    count,
    present,
    rule,
)
from jaxsched.models.cached.observation import Devices, ReadyOps, Removals
from jaxsched.models.config import ModelConfig
from jaxsched.models.interface import Scores, Uniforms
from jaxsched.models.topoformer import Mlp, Topoformer

_HIDDEN = 16  # the heads run at every step, so they are narrow
# Training goes no colder than this. Beyond it the learned terms' small errors would only be
# amplified, so they stop growing and the rules take over.
_SHARPEST_LEARNED = 1e6
# A local delay adds only a part of itself to the makespan, so gains grow slower than the sharpness.
_GAIN_DAMPING = 0.65
_LOG_GAIN_LIMIT = 3  # training may scale a term up or down about twentyfold
# The learned terms' scale: a floor, so that they can act when it is hot, and a share of the gain.
_LEARNED_FLOOR, _LEARNED_SHARE = 0.5, 0.25

_OP_RULE = rule(OpFeatures, delay=-4, path_with_transfers=1, idles=-0.5)
_DEVICE_RULE = rule(DeviceFeatures, finish=-2, idle=-0.2, finishes_later=-0.2, overhead=-2)
_REMOVAL_RULE = rule(RemovalFeatures, start=2)


class Gains(NamedTuple):
    """Learned factors on each part of the logits."""

    op_rule: Float[Array, ""]
    device_rule: Float[Array, ""]
    removal_rule: Float[Array, ""]
    learned: Float[Array, ""]


class Context(NamedTuple):
    """The encoder's output: for each op, its own parameters for the three heads."""

    description: Description
    scale: Float[Array, ""]  # of the learned terms
    op_weights: Float[Array, "ops features"]
    progress_bias: Float[Array, "hidden"]
    device_weights: Float[Array, "ops features"]
    device_bias: Float[Array, "ops hidden"]
    removal_weights: Float[Array, "features"]
    removal_bias: Float[Array, "ops hidden"]


class Seen(NamedTuple):
    """One step's inputs to the forward heads."""

    ready: ReadyOps
    slot: Int[Array, ""]
    devices: Devices


class CachedPolicy(nnx.Module):
    """Implements `Network` for any number of ops and devices."""

    def __init__(self, config: ModelConfig, *, rngs: nnx.Rngs) -> None:
        width, zeros = config.width, nnx.initializers.zeros
        self.max_sharpness = config.max_sharpness
        self.encoder = Topoformer(config, count(GraphFeatures), count(Conditions), rngs=rngs)
        self.norm = nnx.LayerNorm(width, rngs=rngs)
        self.gains = nnx.Linear(width, count(Gains), kernel_init=zeros, rngs=rngs)
        self.op_weights = nnx.Linear(width, count(OpFeatures), kernel_init=zeros, rngs=rngs)
        self.progress_bias = nnx.Linear(width, _HIDDEN, rngs=rngs)
        self.progress_head = Mlp(count(Progress), _HIDDEN, count(OpFeatures), rngs=rngs)
        self.device_weights = nnx.Linear(width, count(DeviceFeatures), kernel_init=zeros, rngs=rngs)
        self.device_bias = nnx.Linear(width, _HIDDEN, rngs=rngs)
        self.device_progress = nnx.Linear(count(Progress), _HIDDEN, rngs=rngs)
        self.device_head = Mlp(count(DeviceFeatures), _HIDDEN, 1, rngs=rngs)
        self.removal_bias = nnx.Linear(width, _HIDDEN, rngs=rngs)
        self.removal_head = Mlp(count(RemovalFeatures), _HIDDEN, 1, rngs=rngs)

    def encode(
        self,
        problem: Problem,
        temperature: Float[Array, ""],
        speedup_per_time: Float[Array, ""] | None = None,
    ) -> Context:
        description = describe(problem, temperature, self.max_sharpness, speedup_per_time)
        condition = self.encoder.condition(description.conditions)
        hidden = self.norm(self.encoder(description.ops, problem.relations, condition))
        gains = Gains(*jnp.exp(_LOG_GAIN_LIMIT * jnp.tanh(self.gains(condition) / _LOG_GAIN_LIMIT)))
        base = _gain(description.sharpness)
        capped = _gain(jnp.minimum(description.sharpness, _SHARPEST_LEARNED))
        scale = (_LEARNED_FLOOR + _LEARNED_SHARE * capped) * gains.learned
        return Context(
            description=description,
            scale=scale,
            op_weights=scale * self.op_weights(hidden) + base * gains.op_rule * _OP_RULE,
            progress_bias=self.progress_bias(condition),
            device_weights=scale * self.device_weights(hidden) / 2
            + base * gains.device_rule * _DEVICE_RULE,
            device_bias=self.device_bias(hidden),
            removal_weights=jnp.tanh(base) * gains.removal_rule * _REMOVAL_RULE,
            removal_bias=self.removal_bias(hidden),
        )

    def act(self, problem: Problem, context: Context, state: State, uniforms: Uniforms) -> Action:
        description = context.description
        ready, bound = observation.observe_ops(problem, description, state, uniforms.wildcard)
        logits = self._op_logits(problem, context, ready)
        slot = categorical.draw(logits, ready.offered, uniforms.op)
        op = problem.graph.layout.take(ready.op, slot)
        devices = observation.observe_devices(problem, description, state, ready, op, bound)
        logits = self._device_logits(problem, context, op, ready.progress, devices)
        device = categorical.draw(logits, devices.allowed, uniforms.device)
        return Action(op, device, Seen(ready, slot, devices))

    def score(
        self, problem: Problem, context: Context, trajectory: Trajectory, on_policy: bool = False
    ) -> Scores:
        if not isinstance(trajectory.seen, Seen):
            return self._score_anothers(problem, context, trajectory)

        def forward(seen: Seen, op: Array, device: Array) -> tuple[Array, Array]:
            ready, slot, devices = seen
            logits = self._op_logits(problem, context, ready)
            log_op, op_entropy = categorical.score(logits, ready.offered, slot)
            # The wildcard's draw counts only if it is taken. Otherwise the backward policy gives
            # it the same uniform probability, and the two cancel.
            log_op -= (slot == len(logits) - 1) * _log_crowd(ready)
            logits = self._device_logits(problem, context, op, ready.progress, devices)
            log_device, device_entropy = categorical.score(logits, devices.allowed, device)
            return log_op + log_device, op_entropy + device_entropy

        log_forward, entropy = jax.vmap(forward)(trajectory.seen, trajectory.op, trajectory.device)
        removals = observation.observe_removals(problem, context.description.downstream, trajectory)
        logits = self._removal_logits(problem, context, removals)
        log_backward, _ = categorical.score(logits, removals.removable, trajectory.device)
        return Scores(log_forward, log_backward, entropy)

    def removal_logits(
        self,
        problem: Problem,
        context: Context,
        trajectory: Trajectory,
        is_kept: Bool[Array, "steps"],
    ) -> Float[Array, "ops"]:
        downstream = context.description.downstream
        removals = observation.observe_removal(problem, downstream, trajectory, is_kept)
        is_own = removals.removable & (removals.op == jnp.arange(problem.shape[0])[:, None])
        return jnp.sum(is_own * self._removal_logits(problem, context, removals), axis=1)

    def _score_anothers(self, problem: Problem, context: Context, trajectory: Trajectory) -> Scores:
        """First replays the trajectory, to see what `act` would have."""

        def follow(state: State, step: tuple[Array, Array]) -> tuple[State, Seen]:
            op, uniform = step[0], observation.wildcard_for(problem, state, step[0])
            ready, bound = observation.observe_ops(problem, context.description, state, uniform)
            devices = observation.observe_devices(
                problem, context.description, state, ready, op, bound
            )
            seen = Seen(ready, jnp.argmax(ready.op == op), devices)
            return environment.step(problem, state, *step), seen

        _, seen = lax.scan(follow, environment.reset(problem), (trajectory.op, trajectory.device))
        scores = self.score(problem, context, dataclasses.replace(trajectory, seen=seen))
        # Under a memory limit, this policy does not take every step that the mask allows.
        is_open = jnp.any(seen.ready.offered & (seen.ready.op == trajectory.op[:, None]), axis=1)
        is_open &= jnp.take_along_axis(seen.devices.allowed, trajectory.device[:, None], 1)[:, 0]
        return scores._replace(log_forward=jnp.where(is_open, scores.log_forward, -jnp.inf))

    def _removal_logits(
        self, problem: Problem, context: Context, removals: Removals
    ) -> Float[Array, "rows devices"]:
        bias = problem.graph.layout.take(context.removal_bias, removals.op)
        learned = self.removal_head(removals.features, bias)[..., 0]
        return learned + removals.features @ context.removal_weights

    def _op_logits(
        self, problem: Problem, context: Context, ready: ReadyOps
    ) -> Float[Array, "slots"]:
        layout, features = problem.graph.layout, present(ready.features)
        shared = context.scale * self.progress_head(ready.progress, context.progress_bias)
        weights = layout.take(context.op_weights[:, : len(features)], ready.op)
        logits = layout.weigh(weights + shared[: len(features)], features)
        return logits + (jnp.arange(len(logits)) == len(logits) - 1) * _log_crowd(ready)

    def _device_logits(
        self,
        problem: Problem,
        context: Context,
        op: Int[Array, ""],
        progress: Float[Array, "progress"],
        devices: Devices,
    ) -> Float[Array, "devices"]:
        tables = context.device_bias, context.device_weights[:, : devices.features.shape[1]]
        bias, weights = problem.graph.layout.take_each(tables, op)
        linear = self.device_progress
        bias += progress @ linear.kernel[...][: len(progress)] + linear.bias[...]  # type: ignore[index]
        learned = context.scale * self.device_head(devices.features, bias)[:, 0]
        return learned + jnp.sum(devices.features * weights, axis=1)


def _gain(sharpness: Float[Array, ""]) -> Float[Array, ""]:
    return sharpness / (1 + sharpness) ** _GAIN_DAMPING


def _log_crowd(ready: ReadyOps) -> Float[Array, ""]:
    return jnp.log(jnp.maximum(ready.crowd, 1))  # a skipped padding step has recorded 0
