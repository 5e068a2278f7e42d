"""How near a policy comes to sampling in proportion to the reward, and corrections for the rest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxsched.env import reward
from jaxsched.env.tensors import PaddedGraph, Plan, Problem
from jaxsched.models import corrections, rollout
from jaxsched.models.policy import Policy
from jaxsched.runtime import sharding
from jaxsched.runtime.kernels import Kernel
from jaxsched.samplers import blocks
from jaxsched.samplers.blocks import SampleBlock
from jaxsched.training import losses

SCORED_SAMPLES = 64  # they give a spread to about a tenth of itself
_CORRECTING = 2**31 - 1  # numbers the key of a row's corrections, as no sample's number does


class CorrectedRow(NamedTuple):
    """What corrections find for one graph at one temperature. `Corrected` explains the figures."""

    plans: Plan
    makespan: Float[Array, "*rows samples"]
    policy_makespan: Float[Array, "*rows samples"]
    policy_zeta: Float[Array, "*rows samples"]
    figures: dict[str, Float[Array, "*rows"]]


jax.export.register_namedtuple_serialization(CorrectedRow, serialized_name="jaxsched.CorrectedRow")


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


@Kernel
def draw_and_correct(
    policy: Policy,
    graph: PaddedGraph | None,
    seed: Int[Array, ""],
    rounds: Int[Array, ""],
    rows: SampleBlock,
    *,
    block: int,
    mesh: Mesh,
) -> CorrectedRow:
    """Corrects each row's samples, which start as those of `draw_and_score`."""

    def correct_row(shared: tuple, row: SampleBlock) -> CorrectedRow:
        policy, graph, seed, rounds = shared
        problem, key = Problem(row.graph or graph, row.costs), jax.random.key(seed)
        evaluate = corrections.evaluator(
            problem,
            policy.bind(problem, row.temperature),
            lambda drawn: reward.log_reward(problem, drawn.makespan, row.temperature),
        )
        start = corrections.init(problem, evaluate, row.sample_keys(key, block))
        (own_key,) = rollout.sample_keys(key, row.stream, jnp.array([_CORRECTING]))
        figures = dict(vars(corrections.run(problem, evaluate, start, rounds, own_key)))
        ends, first = figures.pop("trajectories"), start.particles
        plans = Plan(ends.op, ends.device)
        return CorrectedRow(plans, ends.makespan, first.trajectory.makespan, first.zeta, figures)

    return sharding.map_rows(correct_row, (policy, graph, seed, rounds), rows, mesh)
