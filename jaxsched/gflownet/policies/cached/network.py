"""The default policy: encode the problem once, then score each step with small heads.

An action is factored into an op and then its device. Each head adds a learned term to a
list-scheduling rule whose gain grows as the temperature falls, so the untrained policy is already
a noisy list scheduler.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsched.gflownet import environment
from jaxsched.gflownet.environment import State
from jaxsched.gflownet.layouts import bitset
from jaxsched.gflownet.layouts.arithmetic import Arithmetic
from jaxsched.gflownet.layouts.packed import Packed, Stacked
from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.policies.cached import observation, removals
from jaxsched.gflownet.policies.cached.description import describe
from jaxsched.gflownet.policies.cached.features import (
    Conditions,
    DeviceFeatures,
    GraphFeatures,
    OpFeatures,
    Progress,
    RemovalFeatures,
    by_feature,
    count,
    rule,
    weighted_sum,
)
from jaxsched.gflownet.policies.cached.observation import (
    Devices,
    Outlook,
    ReadyOps,
    Slots,
    num_slots,
)
from jaxsched.gflownet.policies.cached.records import (
    Context,
    DeviceHeadRow,
    OpHeadRow,
    Seen,
    SeenOps,
    widened,
)
from jaxsched.gflownet.policies.config import ModelConfig
from jaxsched.gflownet.policies.interface import Logits, Scores, Uniforms, with_value
from jaxsched.gflownet.sampling import categorical
from jaxsched.gflownet.sampling.construction import Action, Trajectory, trajectory_of
from jaxsched.gflownet.topoformer import Mlp, Topoformer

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


class _ChosenOp(NamedTuple):
    op: Int[Array, ""]
    log_probability: Float[Array, ""]
    progress: Progress
    outlook: Outlook
    seen: SeenOps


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
        op_weights = scale * self.op_weights(hidden) + base * gains.op_rule * _OP_RULE
        device_weights = scale * self.device_weights(hidden) / 2
        device_weights += base * gains.device_rule * _DEVICE_RULE
        op_rows = OpHeadRow(by_feature(OpFeatures, problem, op_weights), description.urgency)
        device_rows = DeviceHeadRow(
            by_feature(DeviceFeatures, problem, device_weights),
            description.downstream,
        )
        shared = self.progress_head.output
        return Context(
            description=description,
            scale=scale,
            op_rows=Packed.of(op_rows),
            progress_bias=self.progress_bias(condition) + _bias(self.progress_head.hidden),
            shared_kernel=_used_columns(problem, shared.kernel[...]),
            shared_bias=_used_columns(problem, _bias(shared)),
            device_rows=Packed.of(device_rows),
            device_bias=self.device_bias(hidden)
            + _bias(self.device_progress)
            + _bias(self.device_head.hidden),
            removal_weights=jnp.tanh(base) * gains.removal_rule * _REMOVAL_RULE,
            removal_bias=self.removal_bias(hidden),
        )

    def act(self, problem: Problem, context: Context, state: State, uniforms: Uniforms) -> Action:
        layout = problem.graph.layout
        state, uniforms = environment.fenced(problem, state), layout.fence(uniforms)
        num_ready = bitset.count(layout, environment.offered(state))
        choose_op = functools.partial(self._choose_op, problem, context, state, uniforms)
        lengths = [num_slots(problem) // part for part in (4, 2, 1)]
        chosen = layout.shortest(num_ready, lengths, choose_op)

        op = chosen.op
        devices, logits = self._read_devices(
            problem, context, state, op, chosen.progress, chosen.outlook
        )
        seen = Seen.of(chosen.seen, chosen.progress, devices)
        if context.biases is not None:
            seen = seen._replace(device_logits=logits)
        device, log_device = categorical.draw(layout, logits, devices.allowed, uniforms.device)
        return Action(op, device, seen._replace(log_forward=chosen.log_probability + log_device))

    def score(
        self, problem: Problem, context: Context, trajectory: Trajectory, on_policy: bool = False
    ) -> Scores:
        if not isinstance(trajectory.seen, Seen):
            return self._score_anothers(problem, context, trajectory)
        score_step = jax.vmap(functools.partial(self._score_step, problem, context))
        log_forward, entropy = score_step(trajectory.seen, trajectory.op, trajectory.device)
        if on_policy:
            log_forward = with_value(log_forward, trajectory.seen.log_forward)
        last = removals.observe_removals(problem, context.description.downstream, trajectory)
        logits = self._removal_logits(problem, context, last)
        log_backward, _ = categorical.score(logits, last.removable, trajectory.device)
        return Scores(log_forward, log_backward, entropy)

    def logits(self, problem: Problem, context: Context, state: State) -> Logits:
        problem = Problem(
            problem.graph._replace(layout=problem.graph.layout.plain()), problem.costs
        )

        def chances(
            wildcard: Float[Array, ""],
        ) -> tuple[Int[Array, "slots"], Float[Array, "slots devices"]]:
            slots = observation.fill_slots(problem, state, wildcard, num_slots(problem))
            ready, outlook, logits = self._read_ops(problem, context, state, slots)
            devices, by_device = jax.vmap(
                lambda op: self._read_devices(problem, context, state, op, ready.progress, outlook)
            )(slots.op)
            of_ops = jax.nn.softmax(logits, where=ready.offered)[:, None]
            return slots.op, of_ops * jax.nn.softmax(by_device, where=devices.allowed)

        # An action's chance is the mean over the ops that the last slot may show.
        num_ready = bitset.count(problem.graph.layout, environment.offered(state))
        crowd = observation.crowd(problem, num_ready)
        shown = jnp.arange(max(problem.shape[0] - num_slots(problem) + 1, 1))
        ops, chance = jax.vmap(chances)(jnp.minimum(shown + 0.5, crowd - 0.5) / crowd)
        total = (
            jnp.zeros(problem.shape).at[ops].add(chance * (shown < crowd)[:, None, None] / crowd)
        )
        backward = self.removal_logits(problem, context, *trajectory_of(problem, state))
        return jnp.log(jnp.maximum(total, jnp.finfo(total.dtype).tiny)), backward

    def removal_logits(
        self,
        problem: Problem,
        context: Context,
        trajectory: Trajectory,
        is_kept: Bool[Array, "steps"],
    ) -> Float[Array, "ops"]:
        downstream = context.description.downstream
        last = removals.observe_removal(problem, downstream, trajectory, is_kept)
        is_own = last.removable & (last.op == jnp.arange(problem.shape[0])[:, None])
        return jnp.sum(is_own * self._removal_logits(problem, context, last), axis=1)

    def _choose_op(
        self, problem: Problem, context: Context, state: State, uniforms: Uniforms, length: int
    ) -> _ChosenOp:
        """Draws from the first `length` slots, which hold all ops on offer."""
        layout = problem.graph.layout
        slots = observation.fill_slots(problem, state, uniforms.wildcard, length)
        ready, outlook, logits = self._read_ops(problem, context, state, slots)
        slot, log_slot = categorical.draw(layout, logits, ready.offered, uniforms.op)
        op = layout.fence(layout.pick(slots.op, slot))
        log_op = log_slot - _log_crowd(problem, slots, slot)
        seen = SeenOps(
            slots, ready.offered, Stacked.of(ready.features), slot, context.biases and logits
        )
        return _ChosenOp(op, log_op, ready.progress, outlook, widened(seen, num_slots(problem)))

    def _read_ops(
        self, problem: Problem, context: Context, state: State, slots: Slots
    ) -> tuple[ReadyOps, Outlook, Float[Array, "slots"]]:
        layout, description = problem.graph.layout, context.description
        rows = context.op_rows.take(layout, slots.op)
        ready, outlook = observation.observe_ops(problem, description, state, slots, rows.urgency)
        logits = self._op_logits(layout, context, rows, ready)
        logits += _log_crowd(problem, slots, jnp.arange(len(slots.op)))
        if context.biases is not None:
            logits = layout.fence(logits + layout.fence(layout.take(context.biases.op, slots.op)))
        return ready, outlook, logits

    def _read_devices(
        self,
        problem: Problem,
        context: Context,
        state: State,
        op: Int[Array, ""],
        progress: Progress,
        outlook: Outlook,
    ) -> tuple[Devices, Float[Array, "devices"]]:
        layout, description = problem.graph.layout, context.description
        row, bias = context.device_rows.take(layout, op), layout.rows(context.device_bias, op)
        devices = observation.observe_devices(problem, description, state, op, row.ahead, outlook)
        logits = self._device_logits(layout, context, row, bias, progress, devices)
        if context.biases is not None:
            logits = layout.fence(logits + layout.rows(context.biases.device, op))
        return devices, logits

    def _score_step(
        self, problem: Problem, context: Context, seen: Seen, op: Array, device: Array
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Returns its log probability and entropy."""
        layout, (slots, offered, features, slot, _) = problem.graph.layout.plain(), seen.ops
        ready = ReadyOps(offered, features.get(), seen.progress.get())
        logits = self._op_logits(layout, context, context.op_rows.take(layout, slots.op), ready)
        logits += _log_crowd(problem, slots, jnp.arange(len(logits)))
        logits += 0 if context.biases is None else layout.take(context.biases.op, slots.op)
        log_op, op_entropy = categorical.score(logits, offered, slot)
        # The wildcard's draw counts only if it is taken. Otherwise the backward policy gives
        # it the same uniform probability, and the two cancel.
        log_op -= _log_crowd(problem, slots, slot)
        row, bias = context.device_rows.take(layout, op), layout.take(context.device_bias, op)
        devices = Devices(seen.allowed, seen.device_features.get())
        logits = self._device_logits(layout, context, row, bias, ready.progress, devices)
        logits += 0 if context.biases is None else layout.take(context.biases.device, op)
        log_device, device_entropy = categorical.score(logits, devices.allowed, device)
        return log_op + log_device, op_entropy + device_entropy

    def _score_anothers(self, problem: Problem, context: Context, trajectory: Trajectory) -> Scores:
        """First replays the trajectory, to see what `act` would have."""
        layout, description = problem.graph.layout, context.description

        def follow(state: State, step: tuple[Array, Array]) -> tuple[State, Seen]:
            op, uniform = step[0], observation.wildcard_for(problem, state, step[0])
            slots = observation.fill_slots(problem, state, uniform, num_slots(problem))
            urgency, ahead = (
                jax.tree.map(lambda table, ops=ops: layout.take(table, ops), tables)
                for tables, ops in ((description.urgency, slots.op), (description.downstream, op))
            )
            ready, outlook = observation.observe_ops(problem, description, state, slots, urgency)
            devices = observation.observe_devices(problem, description, state, op, ahead, outlook)
            ops = SeenOps(
                slots, ready.offered, Stacked.of(ready.features), jnp.argmax(slots.op == op)
            )
            return environment.step(problem, state, *step), Seen.of(ops, ready.progress, devices)

        _, seen = lax.scan(follow, environment.reset(problem), (trajectory.op, trajectory.device))
        scores = self.score(problem, context, dataclasses.replace(trajectory, seen=seen))
        # Under a memory limit, this policy does not take every step that the mask allows.
        is_open = jnp.any(seen.ops.offered & (seen.ops.slots.op == trajectory.op[:, None]), axis=1)
        is_open &= jnp.take_along_axis(seen.allowed, trajectory.device[:, None], 1)[:, 0]
        return scores._replace(log_forward=jnp.where(is_open, scores.log_forward, -jnp.inf))

    def _removal_logits(
        self, problem: Problem, context: Context, last: removals.Removals
    ) -> Float[Array, "rows devices"]:
        bias = problem.graph.layout.take(context.removal_bias, last.op)
        learned = self.removal_head(last.features, bias)[..., 0]
        return learned + last.features @ context.removal_weights

    def _op_logits(
        self, layout: Arithmetic, context: Context, rows: OpHeadRow, ready: ReadyOps
    ) -> Float[Array, "slots"]:
        head = self.progress_head
        hidden = layout.matmul(ready.progress, head.hidden.kernel[...]) + context.progress_bias
        units = layout.fence(jax.nn.relu(hidden))
        shared = layout.matmul(units, context.shared_kernel) + context.shared_bias
        shared = layout.fence(context.scale * shared)
        weights = map(jnp.add, jax.tree.leaves(rows.weights), shared)
        return weighted_sum(list(weights), jax.tree.leaves(ready.features))

    def _device_logits(
        self,
        layout: Arithmetic,
        context: Context,
        row: DeviceHeadRow,
        bias: Float[Array, "hidden"],
        progress: Progress,
        devices: Devices,
    ) -> Float[Array, "devices"]:
        head = self.device_head
        bias = layout.fence(bias + layout.matmul(progress, self.device_progress.kernel[...]))
        hidden = jax.nn.relu(layout.matmul(devices.features, head.hidden.kernel[...]) + bias)
        learned = layout.matmul(layout.fence(hidden), head.output.kernel[...])[:, 0] + _bias(
            head.output
        )
        return context.scale * learned + weighted_sum(row.weights, devices.features)


def _bias(layer: nnx.Linear) -> Float[Array, "outputs"]:
    return layer.bias[...]  # type: ignore[index]


def _used_columns(problem: Problem, weights: Float[Array, "... features"]) -> Array:
    """Leaves out the features of ops that `problem` does not have."""
    return jnp.stack(jax.tree.leaves(by_feature(OpFeatures, problem, weights)), axis=-1)


def _gain(sharpness: Float[Array, ""]) -> Float[Array, ""]:
    return sharpness / (1 + sharpness) ** _GAIN_DAMPING


def _log_crowd(problem: Problem, slots: Slots, slot: Int[Array, "..."]) -> Float[Array, "..."]:
    """Returns the logarithm of the number of ops that a `slot` stands for."""
    crowd = problem.graph.layout.fence(jnp.log(observation.crowd(problem, slots.num_ready)))
    return jnp.where(slot == num_slots(problem) - 1, crowd, 0)
