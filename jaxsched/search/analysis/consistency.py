"""How near a policy comes to sampling in proportion to the reward, and corrections for the rest.

Both are methods for a `Draws`.
"""

import functools

import jax

from jaxsched.gflownet import losses, reward, rollout
from jaxsched.gflownet.padded.tensors import Plan
from jaxsched.gflownet.sampling import corrections
from jaxsched.solvers.blocks import DrawnBlock
from jaxsched.solvers.drawing import Undrawn

SCORED_SAMPLES = 64  # they give a spread to about a tenth of itself


def with_zeta(block: Undrawn) -> DrawnBlock:
    """Draws the policy's own samples, and notes the `zeta` of the first few."""
    problem, network = block.problem, block.policy.network()
    context = network.encode(problem, block.temperature)
    drawn = rollout.unroll(problem, functools.partial(network.act, problem, context), block.keys)
    first = jax.tree.map(lambda leaf: leaf[:SCORED_SAMPLES], drawn)
    scores = jax.vmap(lambda one: network.score(problem, context, one, True))(first)
    log_reward = reward.log_reward(problem, first.makespan, block.temperature)
    zeta = losses.zeta(rollout.without_padding(problem, scores), log_reward)
    return DrawnBlock.of(Plan(drawn.op, drawn.device), drawn.makespan, problem.shape[1], zeta=zeta)


def with_corrections(block: Undrawn) -> DrawnBlock:
    """Corrects the samples of `with_zeta`, whose zetas and makespans it notes.

    It also notes the figures of `Corrected`.
    """
    problem = block.problem
    evaluate = corrections.evaluator(
        problem,
        block.policy.bind(problem, block.temperature),
        lambda drawn: reward.log_reward(problem, drawn.makespan, block.temperature),
    )
    start = corrections.init(problem, evaluate, block.keys)
    notes = dict(vars(corrections.run(problem, evaluate, start, block.rounds, block.spare_key)))
    ends, first = notes.pop("trajectories"), start.particles
    notes |= {"zeta": first.zeta[:SCORED_SAMPLES], "policy_makespan": first.trajectory.makespan}
    return DrawnBlock.of(Plan(ends.op, ends.device), ends.makespan, problem.shape[1], **notes)
