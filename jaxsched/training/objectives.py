"""What each `TrainConfig.loss` minimises on one group of trajectories."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsched.core import reward
from jaxsched.core.construction import Trajectory
from jaxsched.core.tensors import Problem
from jaxsched.models import estimators, rollout
from jaxsched.models.config import ModelConfig
from jaxsched.models.interface import Params, Scores
from jaxsched.models.modules import Builder, bind
from jaxsched.models.policy import Policy
from jaxsched.training import losses, ppo


class Group(NamedTuple):
    """The trajectories of one problem at one temperature."""

    problem: Problem
    temperature: Float[Array, ""]
    trajectories: Trajectory
    real: Bool[Array, "samples"]  # the others only fill out the last shard
    entropy_bonus: Float[Array, ""]
    before: Any = None  # what `Objective.prepare` returned

    @property
    def speedup(self) -> Float[Array, "samples"]:
        """Each trajectory's speedup."""
        return reward.speedup(self.problem, self.trajectories.makespan)

    @property
    def counted(self) -> Bool[Array, "samples steps"]:
        """The steps that are no kind of padding."""
        return self.real[:, None] & self.problem.op_mask


class Loss(NamedTuple):
    """One group's loss, as it enters the gradient and as it is logged."""

    weighted: Float[Array, ""]
    plain: Float[Array, ""]


class Objective(NamedTuple):
    """A loss, and what it needs around it."""

    loss: Callable[[ModelConfig, Params, Group], Loss]
    estimator: Builder | None = None  # a second network, under "estimator" in the parameters
    prepare: Callable[[ModelConfig, Params, Group], Any] = lambda *_: None  # before any epoch
    epochs: int = 1


class _Before(NamedTuple):
    log_forward: Float[Array, "samples steps"]
    advantage: Float[Array, "samples steps"]


def _variance(model: ModelConfig, params: Params, group: Group) -> Loss:
    zetas = _zetas(model, params, group, offset=jnp.mean(group.speedup, where=group.real))
    loss = losses.variance_loss(zetas, where=group.real)
    return Loss(losses.balanced(loss), loss)


def _trajectory_balance(model: ModelConfig, params: Params, group: Group) -> Loss:
    estimator = bind(estimators.LogPartition, model, params["estimator"])
    log_partition = estimator(group.problem, group.temperature)
    zetas = _zetas(model, params, group)
    loss = losses.trajectory_balance_loss(zetas, log_partition, where=group.real)
    return Loss(losses.balanced(loss), loss)


def _zetas(
    model: ModelConfig, params: Params, group: Group, offset: Float[Array, ""] | None = None
) -> Float[Array, "samples"]:
    makespan = group.trajectories.makespan
    log_reward = reward.log_reward(group.problem, makespan, group.temperature, offset=offset)
    return losses.zeta(_scores(model, params, group, on_policy=True), log_reward)


def _prepare_ppo(model: ModelConfig, params: Params, group: Group) -> _Before:
    advantage = ppo.advantages(_values(model, params, group), group.speedup, group.problem.op_mask)
    return _Before(
        _scores(model, params, group, on_policy=True).log_forward,
        ppo.standardised(advantage / group.temperature, group.counted),
    )


def _ppo(model: ModelConfig, params: Params, group: Group) -> Loss:
    scores, counted = _scores(model, params, group), group.counted
    log_ratio = scores.log_forward - group.before.log_forward
    errors = _values(model, params, group) - group.speedup[:, None]
    loss = (
        ppo.clipped_surrogate(log_ratio, group.before.advantage, counted)
        + jnp.mean(jnp.square(errors), where=counted)
        - group.entropy_bonus * jnp.mean(scores.entropy, where=counted)
    )
    return Loss(loss, loss)


def _scores(model: ModelConfig, params: Params, group: Group, on_policy: bool = False) -> Scores:
    policy = Policy(model, params["policy"])
    return rollout.score(policy, group.problem, group.temperature, group.trajectories, on_policy)


def _values(model: ModelConfig, params: Params, group: Group) -> Float[Array, "samples steps"]:
    critic = bind(estimators.Critic, model, params["estimator"])
    return critic(group.problem, group.temperature, group.trajectories)


OBJECTIVES = {
    "variance": Objective(_variance),
    "trajectory_balance": Objective(_trajectory_balance, estimators.LogPartition),
    "ppo": Objective(_ppo, estimators.Critic, _prepare_ppo, ppo.EPOCHS),
}
