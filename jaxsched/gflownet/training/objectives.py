"""What each `TrainConfig.loss` minimises on one group of trajectories."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsched.gflownet import losses, reward, rollout
from jaxsched.gflownet.network import StepwisePolicy
from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.policies import estimators, whole_state
from jaxsched.gflownet.policies.config import ModelConfig
from jaxsched.gflownet.policies.interface import Params, Scores
from jaxsched.gflownet.policies.modules import Builder, bind
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.gflownet.reward import OwnReward
from jaxsched.gflownet.sampling.construction import Trajectory
from jaxsched.gflownet.training import ppo

# Such a trajectory's gradient is far less noisy than the policy's own, and would drown theirs.
_OFF_POLICY_WEIGHT = 0.05


class Recipe(NamedTuple):
    """The part of a run's configuration that shapes the compiled step."""

    model: ModelConfig
    loss: str
    trajectories: int
    as_published: bool
    backward_likelihood: bool
    corrections: int


class Group(NamedTuple):
    """The trajectories of one problem at one temperature."""

    problem: Problem
    temperature: Float[Array, ""]
    trajectories: Trajectory
    keys: PRNGKeyArray  # that drew them
    real: Bool[Array, "samples"]  # the others only fill out the last shard
    entropy_bonus: Float[Array, ""]
    before: Any = None  # what `Objective.prepare` returned
    off_policy: Trajectory | None = None
    own_reward: OwnReward | None = None

    @property
    def speedup(self) -> Float[Array, "samples"]:
        """Each trajectory's speedup."""
        return reward.speedup(self.problem, self.trajectories.makespan)

    @property
    def counted(self) -> Bool[Array, "samples steps"]:
        """The steps that are no kind of padding."""
        return self.real[:, None] & self.problem.op_mask

    def log_reward(self, offset: Float[Array, ""] | None = None) -> Float[Array, "samples"]:
        """Returns each trajectory's."""
        drawn = self.problem, self.trajectories, self.temperature
        return reward.of_trajectories(*drawn, self.own_reward, offset)


class Loss(NamedTuple):
    """One group's loss, as it enters the gradient and as it is logged."""

    weighted: Float[Array, ""]
    plain: Float[Array, ""]


class Objective(NamedTuple):
    """A loss, and what it needs around it."""

    loss: Callable[[Recipe, Params, Group], Loss]
    estimator: Builder | None = None  # a second network, under "estimator" in the parameters
    prepare: Callable[[Recipe, Params, Group], Any] = lambda *_: None  # before any epoch
    epochs: int = 1


class _Before(NamedTuple):
    log_forward: Float[Array, "samples steps"]
    advantage: Float[Array, "samples steps"]


def _trajectory_balance(recipe: Recipe, params: Params, group: Group) -> Loss:
    estimator = bind(estimators.LogPartition, recipe.model, params["estimator"])
    return _consistency(recipe, params, group, estimator(group.problem, group.temperature))


def _consistency(
    recipe: Recipe, params: Params, group: Group, log_partition: Float[Array, ""] | None = None
) -> Loss:
    """The squared error of zeta about `log_partition`, or else about the samples' mean."""
    # The variance does not depend on the reward's offset, so it takes the one that saves digits.
    offset = jnp.mean(group.speedup, where=group.real) if log_partition is None else None
    scores = _scores(recipe, params, group, on_policy=True)
    own = _zetas(recipe, group, scores, offset)
    centre = jnp.mean(own, where=group.real) if log_partition is None else log_partition
    if log_partition is None:
        loss = plain = losses.variance_loss(own, where=group.real)
    else:
        loss = plain = losses.trajectory_balance_loss(own, log_partition, where=group.real)
    if recipe.backward_likelihood:
        # On policy, the variance's gradient for the forward policy is twice the KL divergence's.
        # This is the same for the backward one.
        loss = plain - 2 * jnp.mean(jnp.sum(scores.log_backward, axis=1), where=group.real)
    loss = _weigh(recipe, loss, plain)
    if group.off_policy is not None:
        others = group._replace(trajectories=group.off_policy)
        zetas = _zetas(recipe, others, _scores(recipe, params, others), offset)
        loss += _off_policy_loss(recipe, zetas - lax.stop_gradient(centre))
    return Loss(loss, plain)


def _zetas(
    recipe: Recipe, group: Group, scores: Scores, offset: Float[Array, ""] | None
) -> Float[Array, "samples"]:
    if recipe.backward_likelihood:
        scores = scores._replace(log_backward=lax.stop_gradient(scores.log_backward))
    return losses.zeta(scores, group.log_reward(offset))


def _off_policy_loss(recipe: Recipe, errors: Float[Array, "samples"]) -> Float[Array, ""]:
    # Under a memory limit, the policy may have no way to build a schedule.
    squares = jnp.square(jnp.where(jnp.isfinite(errors), errors, 0))
    return _OFF_POLICY_WEIGHT * jnp.mean(_weigh(recipe, squares, squares))


def _weigh(recipe: Recipe, loss: Float[Array, "..."], squared_error: Float[Array, "..."]) -> Array:
    """Keeps the coldest group from drowning the others. The optimum stays put."""
    return loss if recipe.as_published else loss / lax.stop_gradient(1 + jnp.sqrt(squared_error))


def _likelihood(recipe: Recipe, params: Params, group: Group) -> Loss:
    """One trajectory's states are much alike and each costs a whole reading, so it takes one."""
    problem, network = group.problem, bind(StepwisePolicy, recipe.model, params["policy"])
    reader = network.reader(problem, network.encode(problem, group.temperature))

    def log_likelihood(trajectory: Trajectory, key: PRNGKeyArray) -> Float[Array, ""]:
        step = jax.random.randint(jax.random.fold_in(key, 1), (), 0, problem.num_ops)
        scores = whole_state.score_one_state(problem, reader, trajectory, step)
        return scores.log_forward + scores.log_backward

    loss = -jnp.mean(jax.vmap(log_likelihood)(group.trajectories, group.keys), where=group.real)
    return Loss(loss, loss)


def _prepare_ppo(recipe: Recipe, params: Params, group: Group) -> _Before:
    values, taken = _values(recipe, params, group), group.problem.op_mask
    if recipe.as_published:
        advantage = ppo.advantages(*_as_rewards(group, values), taken)
    else:
        advantage = ppo.standardised(
            ppo.advantages(values, group.speedup, taken) / group.temperature, group.counted
        )
    return _Before(_scores(recipe, params, group, on_policy=True).log_forward, advantage)


def _ppo(recipe: Recipe, params: Params, group: Group) -> Loss:
    scores, counted = _scores(recipe, params, group), group.counted
    log_ratio = scores.log_forward - group.before.log_forward
    errors = _values(recipe, params, group) - group.speedup[:, None]
    loss = (
        ppo.clipped_surrogate(log_ratio, group.before.advantage, counted)
        + jnp.mean(jnp.square(errors), where=counted)
        - group.entropy_bonus * jnp.mean(scores.entropy, where=counted)
    )
    return Loss(loss, loss)


def _scores(recipe: Recipe, params: Params, group: Group, on_policy: bool = False) -> Scores:
    policy = Policy(recipe.model, params["policy"])
    return rollout.score(policy, group.problem, group.temperature, group.trajectories, on_policy)


def _values(recipe: Recipe, params: Params, group: Group) -> Float[Array, "samples steps"]:
    critic = bind(estimators.Critic, recipe.model, params["estimator"])
    return critic(group.problem, group.temperature, group.trajectories)


def _as_rewards(
    group: Group, values: Float[Array, "samples steps"]
) -> tuple[Float[Array, "samples steps"], Float[Array, "samples"]]:
    """Returns the critic's speedups and the trajectories' as the paper's reward, at most 1.

    The values are centred on the batch, since an exponential would magnify the critic's bias.
    """
    rewards = jnp.exp(group.log_reward())
    lead = (values - jnp.mean(values, where=group.counted)) / group.temperature
    return jnp.exp(jnp.minimum(jnp.log(jnp.mean(rewards, where=group.real)) + lead, 0)), rewards


OBJECTIVES = {
    "variance": Objective(_consistency),
    "trajectory_balance": Objective(_trajectory_balance, estimators.LogPartition),
    "ppo": Objective(_ppo, estimators.Critic, _prepare_ppo, ppo.EPOCHS),
    "likelihood": Objective(_likelihood),
}
