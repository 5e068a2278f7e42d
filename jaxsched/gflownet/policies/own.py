"""Lets a caller's own policy stand wherever one of ours does."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import jax
from jaxtyping import Array, Bool, Float

from jaxsched.gflownet.environment import State
from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.policies import whole_state
from jaxsched.gflownet.policies.config import ModelConfig
from jaxsched.gflownet.policies.interface import BoundNetwork, Logits, Scores, Uniforms
from jaxsched.gflownet.sampling.construction import Action, Trajectory
from jaxsched.runtime.kernels import Foreign
from jaxsched.utils import limits

StatePolicy = Callable[[State], Logits] | BoundNetwork


class ConditionalPolicy(Protocol):
    """A policy for any problem and temperature, as `schedule` and `sweep` take it.

    It is traced, on problems of the shape that `pad` gives by default. A plain function compiles
    anew for each call of those. A `jax.tree_util.Partial` of one with its parameters does not.
    """

    def __call__(self, problem: Problem, temperature: Float[Array, ""]) -> StatePolicy:
        """Returns what `rollout` takes: a function from a `State` to its logits."""


class _StateNetwork:
    """Implements `Network` for a context that is a function of a `State`, but for `encode`."""

    def act(self, problem: Problem, context: Any, state: State, uniforms: Uniforms) -> Action:
        return whole_state.act(problem, whole_state.plain(context), state, uniforms)

    def score(
        self, problem: Problem, context: Any, trajectory: Trajectory, on_policy: bool = False
    ) -> Scores:
        return whole_state.score(problem, whole_state.plain(context), trajectory, on_policy)

    def logits(self, problem: Problem, context: Any, state: State) -> Logits:
        return context(state)  # type: ignore[no-any-return]

    def removal_logits(
        self, problem: Problem, context: Any, trajectory: Trajectory, is_kept: Bool[Array, "steps"]
    ) -> Float[Array, "ops"]:
        return context(whole_state.state_of(problem, trajectory, is_kept))[1]


def bound(problem: Problem, policy: StatePolicy) -> BoundNetwork:
    """Returns a network and its context, for either kind of policy."""
    if isinstance(policy, BoundNetwork):
        return policy._replace(problem=problem)
    return BoundNetwork(_StateNetwork(), policy, problem)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OwnPolicy(Foreign):
    """A `ConditionalPolicy` as a `Policy`. It is batched as `stepwise`, which it resembles."""

    function: jax.tree_util.Partial
    config: ClassVar[ModelConfig] = ModelConfig("stepwise", num_devices=limits.MAX_DEVICES)

    @classmethod
    def of(cls, policy: ConditionalPolicy) -> "OwnPolicy":
        """What a plain function closes over may have changed, so `jit` must not know it again."""
        if isinstance(policy, jax.tree_util.Partial):
            return cls(policy)
        return cls(jax.tree_util.Partial(lambda *conditions: policy(*conditions)))

    def bind(self, problem: Problem, temperature: Float[Array, ""]) -> BoundNetwork:
        """Returns the policy for one problem and temperature."""
        return bound(problem, self.function(problem, temperature))
