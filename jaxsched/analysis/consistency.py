"""How near a policy comes to sampling in proportion to the reward."""

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxsched.env import reward
from jaxsched.env.tensors import PaddedGraph, Problem
from jaxsched.models import rollout
from jaxsched.models.policy import Policy
from jaxsched.runtime import sharding
from jaxsched.runtime.kernels import Kernel
from jaxsched.samplers import blocks
from jaxsched.samplers.blocks import SampleBlock
from jaxsched.training import losses


@Kernel
def zetas(
    policy: Policy,
    graph: PaddedGraph | None,
    seed: Int[Array, ""],
    rows: SampleBlock,
    *,
    block: int,
    mesh: Mesh,
) -> Float[Array, "samples"]:
    """Returns the estimate of log Z from each sample that `gflownet.draw` draws."""

    def score_row(shared: tuple[Policy, PaddedGraph, Array], row: SampleBlock) -> Array:
        policy, graph, seed = shared
        problem = Problem(row.graph or graph, row.costs)
        keys = rollout.sample_keys(jax.random.key(seed), row.stream, row.first + jnp.arange(block))
        drawn = rollout.draw(policy, problem, row.temperature, keys)
        scores = rollout.score(policy, problem, row.temperature, drawn, on_policy=True)
        return losses.zeta(scores, reward.log_reward(problem, drawn.makespan, row.temperature))

    return blocks.flatten(sharding.map_rows(score_row, (policy, graph, seed), rows, mesh))
