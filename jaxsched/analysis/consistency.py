"""How near a policy comes to sampling in proportion to the reward."""

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxsched.env import reward
from jaxsched.env.tensors import PaddedGraph, Plan, Problem
from jaxsched.models import rollout
from jaxsched.models.policy import Policy
from jaxsched.runtime import sharding
from jaxsched.runtime.kernels import Kernel
from jaxsched.samplers import blocks
from jaxsched.samplers.blocks import SampleBlock
from jaxsched.training import losses

SCORED_SAMPLES = 64  # they give a spread to about a tenth of itself


@Kernel
def draw_and_score(
    policy: Policy,
    graph: PaddedGraph | None,
    seed: Int[Array, ""],
    rows: SampleBlock,
    *,
    block: int,
    mesh: Mesh,
) -> tuple[Plan, Float[Array, "samples"], Float[Array, "samples"]]:
    """Returns what `gflownet.draw` does, and zeta for each block's first `SCORED_SAMPLES`."""

    def score_row(shared: tuple[Policy, PaddedGraph, Array], row: SampleBlock) -> tuple:
        policy, graph, seed = shared
        problem = Problem(row.graph or graph, row.costs)
        keys = row.sample_keys(jax.random.key(seed), block)
        drawn = rollout.draw(policy, problem, row.temperature, keys)
        first = jax.tree.map(lambda leaf: leaf[:SCORED_SAMPLES], drawn)
        scores = rollout.score(policy, problem, row.temperature, first, on_policy=True)
        zeta = losses.zeta(scores, reward.log_reward(problem, first.makespan, row.temperature))
        return Plan(drawn.op, drawn.device), drawn.makespan, jnp.pad(zeta, (0, block - len(zeta)))

    return blocks.flatten(sharding.map_rows(score_row, (policy, graph, seed), rows, mesh))
