"""The paper's policy: the Topoformer reads the whole state at every step (appendices D and E.1)."""

import functools

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Bool, Float

from jaxsched.gflownet import environment
from jaxsched.gflownet.environment import State
from jaxsched.gflownet.layouts.interface import ALL, Index
from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.policies import whole_state
from jaxsched.gflownet.policies.cached.features import squash
from jaxsched.gflownet.policies.config import ModelConfig
from jaxsched.gflownet.policies.interface import Logits, Scores, Uniforms
from jaxsched.gflownet.sampling.construction import Action, Trajectory
from jaxsched.gflownet.topoformer import Mlp, Topoformer

_FLAGS = 3
# Initial weights on the inputs, relative to the usual ones. Start times grow to dozens of mean
# runtimes, and after LayerNorm they would drown what is said of the devices.
_START_GAIN, _DEVICE_GAIN = 0.2, 4.0


class StepwisePolicy(nnx.Module):
    """Implements `Network` for up to `config.num_devices` devices."""

    def __init__(self, config: ModelConfig, *, rngs: nnx.Rngs) -> None:
        self.num_devices, self.is_relative = config.num_devices, config.features == "relative"
        gains = _input_gains(config.num_devices, self.is_relative)
        self.encoder = Topoformer(config, len(gains), conditions=1, rngs=rngs)
        self.encoder.embed.kernel[...] *= jnp.array(gains)[:, None]
        for layer in self.encoder.layers:  # FiLM's first outputs are large, and only noise
            layer.contract.kernel[...] *= 0
        # All devices are alike, so a head that starts at zero sits on a saddle point.
        self.forward_head = Mlp(
            config.width, config.width, config.num_devices, starts_at_zero=False, rngs=rngs
        )
        self.backward_head = Mlp(config.width, config.width, 1, rngs=rngs)

    def encode(self, problem: Problem, temperature: Float[Array, ""]) -> Float[Array, "width"]:
        return self.encoder.condition(jnp.log(temperature)[None])

    def act(
        self, problem: Problem, context: Float[Array, "width"], state: State, uniforms: Uniforms
    ) -> Action:
        return whole_state.act(problem, self.reader(problem, context), state, uniforms)

    def score(
        self,
        problem: Problem,
        context: Float[Array, "width"],
        trajectory: Trajectory,
        on_policy: bool = False,
    ) -> Scores:
        return whole_state.score(problem, self.reader(problem, context), trajectory, on_policy)

    def removal_logits(
        self,
        problem: Problem,
        context: Float[Array, "width"],
        trajectory: Trajectory,
        is_kept: Bool[Array, "steps"],
    ) -> Float[Array, "ops"]:
        return self.logits(problem, context, whole_state.state_of(problem, trajectory, is_kept))[1]

    def reader(self, problem: Problem, context: Float[Array, "width"]) -> whole_state.Reader:
        """Returns the policy for one problem and temperature."""
        return whole_state.Reader(functools.partial(self.logits, problem, context), narrows=True)

    def logits(
        self, problem: Problem, context: Float[Array, "width"], state: State, ops: Index = ALL
    ) -> Logits:
        """Returns the logits of `ops`."""
        hidden = self.encoder(self._inputs(problem, state), problem.relations, context, only=ops)
        forward = _columns(self.forward_head(hidden), problem.shape[1])
        return forward, self.backward_head(hidden)[:, 0]

    def _inputs(self, problem: Problem, state: State) -> Float[Array, "ops features"]:
        actions, scheduled = environment.forward_mask(problem, state), state.device >= 0
        start, extra = state.start, []
        if self.is_relative:
            now = jnp.min(state.clock)
            start = scheduled * squash(start - now)
            waits = actions * squash(environment.placements(problem, state).start - now)
            extra = [_columns(waits, self.num_devices)]
        placement = jax.nn.one_hot(state.device, self.num_devices)
        flags = jnp.any(actions, axis=1), environment.backward_mask(problem, state), scheduled
        return jnp.column_stack([problem.runtime, start, placement, *flags, *extra])


def _input_gains(num_devices: int, is_relative: bool) -> list[float]:
    """Returns a gain for each column of `StepwisePolicy._inputs`."""
    runtime, flags, by_device = 1.0, [1.0] * _FLAGS, [_DEVICE_GAIN] * num_devices
    if is_relative:  # its start times are squashed, and the waits follow the flags
        return [runtime, 1.0, *by_device, *flags, *by_device]
    return [runtime, _START_GAIN, *by_device, *flags]


def _columns(table: Float[Array, "ops devices"], count: int) -> Float[Array, "ops count"]:
    """Adds or drops columns, which the network and the padded problem need not have as many of."""
    return jnp.pad(table[:, :count], ((0, 0), (0, max(0, count - table.shape[1]))))
