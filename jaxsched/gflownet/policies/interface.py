"""What a rollout and a loss need from a policy network."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsched.gflownet.environment import State
from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.sampling.construction import Action, Trajectory

Params = dict[Any, Any]
# Unmasked: forward for each action, and backward for removing each op.
Logits = tuple[Float[Array, "ops devices"], Float[Array, "ops"]]


class Uniforms(NamedTuple):
    """The random numbers of one step."""

    wildcard: Float[Array, ""]
    op: Float[Array, ""]
    device: Float[Array, ""]


class Scores(NamedTuple):
    """A policy's view of each step of some trajectories. Padding steps hold 0.

    Attributes:
      log_forward: The log probability of taking the step, `log P_F(s_t | s_t-1)`.
      log_backward: That of undoing it, `log P_B(s_t-1 | s_t)`.
      entropy: The entropy of the forward policy before the step.
    """

    log_forward: Float[Array, "*samples steps"]
    log_backward: Float[Array, "*samples steps"]
    entropy: Float[Array, "*samples steps"]


class Biases(NamedTuple):
    """What active search adds to a policy's forward logits."""

    op: Float[Array, "ops"]
    device: Float[Array, "ops devices"]


class Network(Protocol):
    """A forward and a backward policy, written for one trajectory."""

    def encode(self, problem: Problem, temperature: Float[Array, ""]) -> Any:
        """Returns a context: whatever is the same at every step of every trajectory."""

    def act(self, problem: Problem, context: Any, state: State, uniforms: Uniforms) -> Action:
        """Draws an op and a device, and returns them with what it saw."""

    def score(
        self, problem: Problem, context: Any, trajectory: Trajectory, on_policy: bool = False
    ) -> Scores:
        """Scores all steps at once, so that no gradient passes through the rollout.

        `on_policy` promises that these very parameters drew the trajectory, which may save work.
        """

    def logits(self, problem: Problem, context: Any, state: State) -> Logits:
        """Returns both policies' logits in one state."""

    def removal_logits(
        self, problem: Problem, context: Any, trajectory: Trajectory, is_kept: Bool[Array, "steps"]
    ) -> Float[Array, "ops"]:
        """Returns the backward policy's logits, for what is kept of a trajectory's schedule."""


class BoundNetwork(NamedTuple):
    """A `Network` with its context for one problem and temperature."""

    network: Any
    context: Any
    problem: Problem

    def __call__(self, state: State) -> Logits:
        """Returns the logits of a state, as a policy of one's own does."""
        return self.network.logits(self.problem, self.context, state)  # type: ignore[no-any-return]

    def act(self, state: State, uniforms: Uniforms) -> Action:
        """Draws one step."""
        return self.network.act(self.problem, self.context, state, uniforms)  # type: ignore[no-any-return]

    def score(self, trajectories: Trajectory, on_policy: bool = False) -> Scores:
        """Scores a batch, with zeros at the padding steps. See `Network.score`."""
        scores = jax.vmap(
            lambda one: self.network.score(self.problem, self.context, one, on_policy)
        )(trajectories)
        return Scores(*(jnp.where(self.problem.op_mask, values, 0) for values in scores))


def with_value(computed: Any, known: Any) -> Any:
    """Returns `known`, with the gradient of `computed`, which is then computed only for that."""
    return _with_value(computed, jax.lax.stop_gradient(known))


@jax.custom_jvp
def _with_value(computed: Any, known: Any) -> Any:
    return known


_with_value.defjvp(lambda primals, tangents: (primals[1], tangents[0]))
