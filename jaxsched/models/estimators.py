"""The extra networks that two baselines train beside the policy."""

import jax.numpy as jnp
from flax import nnx
from jax import lax
from jaxtyping import Array, Float

from jaxsched.core import environment, levels
from jaxsched.core.padding import Problem
from jaxsched.models import features
from jaxsched.models.config import ModelConfig
from jaxsched.models.interface import Trajectory
from jaxsched.models.topoformer import Mlp, Topoformer


class GraphReader(nnx.Module):
    """A Topoformer whose output is averaged over the ops."""

    def __init__(self, config: ModelConfig, *, rngs: nnx.Rngs) -> None:
        self.encoder = Topoformer(config, features.GRAPH_FEATURES, features.CONDITIONS, rngs=rngs)
        self.norm = nnx.LayerNorm(config.width, rngs=rngs)

    def __call__(
        self, problem: Problem, description: features.Description
    ) -> Float[Array, "width"]:
        condition = self.encoder.condition(description.conditions)
        hidden = self.norm(self.encoder(description.ops, problem.graph.relations, condition))
        return jnp.mean(hidden, axis=0, where=environment.op_mask(problem.graph)[:, None])


class LogPartition(nnx.Module):
    """Predicts log Z, for the trajectory balance loss."""

    def __init__(self, config: ModelConfig, *, rngs: nnx.Rngs) -> None:
        self.reader = GraphReader(config, rngs=rngs)
        self.head = Mlp(config.width, config.width, 2, rngs=rngs)

    def __call__(self, problem: Problem, temperature: Float[Array, ""]) -> Float[Array, ""]:
        per_op, speedup = self.head(self.reader(problem, features.describe(problem, temperature)))
        # Log Z spans thousands. Its two large factors are known, so they need not be learned.
        return per_op * problem.graph.num_ops + speedup / temperature


class Critic(nnx.Module):
    """Predicts the final speedup from each state of a trajectory, for PPO."""

    def __init__(self, config: ModelConfig, *, rngs: nnx.Rngs) -> None:
        self.reader = GraphReader(config, rngs=rngs)
        self.head = Mlp(5, config.width, 1, rngs=rngs)

    def __call__(
        self, problem: Problem, temperature: Float[Array, ""], trajectories: Trajectory
    ) -> Float[Array, "samples steps"]:
        costs, description = problem.costs, features.describe(problem, temperature)
        path, work = description.outlook.path, jnp.sum(costs.runtime) + 1e-6
        bound = jnp.maximum(jnp.max(path), work / levels.total_speed(costs))
        runtime = costs.runtime[trajectories.op]
        done = jnp.cumsum(runtime, axis=1) / work
        finish = lax.cummax(trajectories.start + runtime, axis=1) / bound
        front = lax.cummax(trajectories.start, axis=1) / bound
        forced = lax.cummax(trajectories.start + path[trajectories.op], axis=1) / bound
        after = jnp.stack(
            [done, finish - done, front - done, forced, jnp.maximum(forced - 1, 0)], -1
        )
        before = jnp.pad(after[:, :-1], ((0, 0), (1, 0), (0, 0)))
        correction = self.head(features.squash(4 * before), self.reader(problem, description))
        return work / bound + correction[..., 0]
