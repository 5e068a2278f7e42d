"""The extra networks that two baselines train beside the policy."""

from typing import NamedTuple

import jax.numpy as jnp
from flax import nnx
from jax import lax
from jaxtyping import Array, Float

from jaxsched.gflownet.padded import cost_rule
from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.policies.cached.description import TINY, Description, describe
from jaxsched.gflownet.policies.cached.features import (
    Conditions,
    Feature,
    GraphFeatures,
    count,
    squash,
    stacked,
)
from jaxsched.gflownet.policies.config import ModelConfig
from jaxsched.gflownet.sampling.construction import Trajectory
from jaxsched.gflownet.topoformer import Mlp, Topoformer

_MAGNIFICATION = 4  # a schedule's fate turns on small shares of the bound


class CriticFeatures(NamedTuple):
    """Of each partial schedule. Times are shares of the lower bound on the makespan."""

    done: Feature  # the share of the work
    finish_lag: Feature  # of the latest finish behind that share
    start_lag: Feature
    forced: Feature  # the makespan that the paths from scheduled ops already force
    overrun: Feature


class GraphReader(nnx.Module):
    """A Topoformer whose output is averaged over the ops."""

    def __init__(self, config: ModelConfig, *, rngs: nnx.Rngs) -> None:
        self.encoder = Topoformer(config, count(GraphFeatures), count(Conditions), rngs=rngs)
        self.norm = nnx.LayerNorm(config.width, rngs=rngs)

    def __call__(self, problem: Problem, description: Description) -> Float[Array, "width"]:
        condition = self.encoder.condition(description.conditions)
        hidden = self.norm(self.encoder(description.ops, problem.relations, condition))
        return jnp.mean(hidden, axis=0, where=problem.op_mask[:, None])


class LogPartition(nnx.Module):
    """Predicts log Z, for the trajectory balance loss."""

    def __init__(self, config: ModelConfig, *, rngs: nnx.Rngs) -> None:
        self.reader = GraphReader(config, rngs=rngs)
        self.head = Mlp(config.width, config.width, 2, rngs=rngs)

    def __call__(self, problem: Problem, temperature: Float[Array, ""]) -> Float[Array, ""]:
        per_op, speedup = self.head(self.reader(problem, describe(problem, temperature)))
        # Log Z spans thousands. Its two large factors are known, so they need not be learned.
        return per_op * problem.num_ops + speedup / temperature


class Critic(nnx.Module):
    """Predicts the final speedup from each state of a trajectory, for PPO."""

    def __init__(self, config: ModelConfig, *, rngs: nnx.Rngs) -> None:
        self.reader = GraphReader(config, rngs=rngs)
        self.head = Mlp(count(CriticFeatures), config.width, 1, rngs=rngs)

    def __call__(
        self, problem: Problem, temperature: Float[Array, ""], trajectories: Trajectory
    ) -> Float[Array, "samples steps"]:
        description, take = describe(problem, temperature), problem.graph.layout.take
        op, start = trajectories.op, trajectories.start
        work, bound = jnp.sum(problem.runtime) + TINY, description.bound
        finish = start + cost_rule.duration(problem, op, trajectories.device)
        done = jnp.cumsum(take(problem.runtime, op), axis=1) / work
        forced = lax.cummax(start + take(description.downstream.path, op), axis=1) / bound
        after = CriticFeatures(
            done=done,
            finish_lag=lax.cummax(finish, axis=1) / bound - done,
            start_lag=lax.cummax(start, axis=1) / bound - done,
            forced=forced,
            overrun=jnp.maximum(forced - 1, 0),
        )
        before = jnp.pad(stacked(after)[:, :-1], ((0, 0), (1, 0), (0, 0)))
        correction = self.head(squash(_MAGNIFICATION * before), self.reader(problem, description))
        return work / bound + correction[..., 0]
