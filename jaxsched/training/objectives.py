"""What each `TrainConfig.loss` minimises on one group of trajectories."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsched.env import reward
from jaxsched.env.construction import Trajectory
from jaxsched.env.tensors import Problem
from jaxsched.models import estimators, rollout
from jaxsched.models.config import ModelConfig
from jaxsched.models.interface import Params, Scores
from jaxsched.models.modules import Builder, bind
from jaxsched.models.policy import Policy
from jaxsched.models.stepwise import whole_state
from jaxsched.models.stepwise.network import StepwisePolicy
from jaxsched.training import losses, ppo


class Recipe(NamedTuple):
    """The part of a run's configuration that shapes the compiled step."""

    model: ModelConfig
    loss: str
    trajectories: int
    as_published: bool


class Group(NamedTuple):
    """The trajectories of one problem at one temperature."""

    problem: Problem
    temperature: Float[Array, ""]
    trajectories: Trajectory
    keys: PRNGKeyArray  # that drew them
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

    loss: Callable[[Recipe, Params, Group], Loss]
    estimator: Builder | None = None  # a second network, under "estimator" in the parameters
    prepare: Callable[[Recipe, Params, Group], Any] = lambda *_: None  # before any epoch
    epochs: int = 1


class _Before(NamedTuple):
    log_forward: Float[Array, "samples steps"]
    advantage: Float[Array, "samples steps"]


def _variance(recipe: Recipe, params: Params, group: Group) -> Loss:
    zetas = _zetas(recipe, params, group, offset=jnp.mean(group.speedup, where=group.real))
    loss = losses.variance_loss(zetas, where=group.real)
    return _weigh(recipe, loss)


def _trajectory_balance(recipe: Recipe, params: Params, group: Group) -> Loss:
    estimator = bind(estimators.LogPartition, recipe.model, params["estimator"])
    log_partition = estimator(group.problem, group.temperature)
    zetas = _zetas(recipe, params, group)
    loss = losses.trajectory_balance_loss(zetas, log_partition, where=group.real)
    return _weigh(recipe, loss)


def _weigh(recipe: Recipe, squared_error: Float[Array, ""]) -> Loss:
    return Loss(
        squared_error if recipe.as_published else losses.balanced(squared_error), squared_error
    )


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


def _zetas(
    recipe: Recipe, params: Params, group: Group, offset: Float[Array, ""] | None = None
) -> Float[Array, "samples"]:
    makespan = group.trajectories.makespan
    log_reward = reward.log_reward(group.problem, makespan, group.temperature, offset=offset)
    return losses.zeta(_scores(recipe, params, group, on_policy=True), log_reward)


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
    makespan, temperature = group.trajectories.makespan, group.temperature
    rewards = jnp.exp(reward.log_reward(group.problem, makespan, temperature))
    lead = (values - jnp.mean(values, where=group.counted)) / temperature
    return jnp.exp(jnp.minimum(jnp.log(jnp.mean(rewards, where=group.real)) + lead, 0)), rewards


OBJECTIVES = {
    "variance": Objective(_variance),
    "trajectory_balance": Objective(_trajectory_balance, estimators.LogPartition),
    "ppo": Objective(_ppo, estimators.Critic, _prepare_ppo, ppo.EPOCHS),
    "likelihood": Objective(_likelihood),
}
