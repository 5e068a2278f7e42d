"""The paper's policy: the Topoformer reads the whole state at every step (appendices D and E.1)."""

import functools

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from jaxsched.core import environment
from jaxsched.core.construction import Action, Trajectory
from jaxsched.core.environment import State
from jaxsched.core.tensors import Problem
from jaxsched.models import whole_state
from jaxsched.models.config import ModelConfig
from jaxsched.models.interface import Scores, Uniforms
from jaxsched.models.topoformer import Mlp, Topoformer

_SCALAR_FEATURES = 5  # the runtime, the start time and three flags


class StepwisePolicy(nnx.Module):
    """Implements `Network` for up to `config.num_devices` devices. It cannot see transfer costs."""

    def __init__(self, config: ModelConfig, *, rngs: nnx.Rngs) -> None:
        self.num_devices = config.num_devices
        self.encoder = Topoformer(config, _SCALAR_FEATURES + config.num_devices, 1, rngs=rngs)
        self.forward_head = Mlp(config.width, config.width, config.num_devices, rngs=rngs)
        self.backward_head = Mlp(config.width, config.width, 1, rngs=rngs)

    def encode(self, problem: Problem, temperature: Float[Array, ""]) -> Float[Array, "width"]:
        return self.encoder.condition(jnp.log(temperature)[None])

    def act(
        self, problem: Problem, context: Float[Array, "width"], state: State, uniforms: Uniforms
    ) -> Action:
        read = functools.partial(self.logits, problem, context)
        return whole_state.act(problem, read, state, uniforms)

    def score(
        self,
        problem: Problem,
        context: Float[Array, "width"],
        trajectory: Trajectory,
        on_policy: bool = False,
    ) -> Scores:
        read = functools.partial(self.logits, problem, context)
        return whole_state.score(problem, read, trajectory, on_policy)

    def logits(
        self, problem: Problem, context: Float[Array, "width"], state: State
    ) -> whole_state.Logits:
        """Reads the paper's node features."""
        inputs = [
            problem.runtime,
            state.start,
            jax.nn.one_hot(state.device, self.num_devices),
            jnp.any(environment.forward_mask(problem, state), axis=1),
            environment.backward_mask(problem, state),
            state.device >= 0,
        ]
        hidden = self.encoder(jnp.column_stack(inputs), problem.relations, context)
        forward = _columns(self.forward_head(hidden), problem.shape[1])
        return forward, self.backward_head(hidden)[:, 0]


def _columns(table: Float[Array, "ops devices"], count: int) -> Float[Array, "ops count"]:
    """Adds or drops columns, which the network and the padded problem need not have as many of."""
    return jnp.pad(table[:, :count], ((0, 0), (0, max(0, count - table.shape[1]))))
