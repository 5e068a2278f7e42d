"""How near a policy comes to sampling in proportion to the reward, and ways to come nearer.

The functions named `with_...` are methods for a `Draws`.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsched.gflownet import losses, reward, rollout
from jaxsched.gflownet.padded.tensors import Plan
from jaxsched.gflownet.policies.config import MAX_TRAINING_OPS
from jaxsched.gflownet.policies.interface import BoundNetwork
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.gflownet.sampling import corrections
from jaxsched.gflownet.sampling.construction import Trajectory
from jaxsched.problem.constraints import is_limited
from jaxsched.solvers import drawing
from jaxsched.solvers.blocks import DrawnBlock
from jaxsched.solvers.drawing import Draws, Refinement, Undrawn
from jaxsched.solvers.interface import Job
from jaxsched.utils.errors import InputError

SCORED_SAMPLES = 64  # they give a spread to about a tenth of itself


def refined(work: Draws, refinement: Refinement) -> Draws:
    """Returns `work` as draws that note their zetas, after any active search and corrections."""
    if not any(refinement):
        return work._replace(method=with_zeta)
    methods = (with_fit, with_fit_and_corrections) if refinement.steps else (None, with_corrections)
    method = methods[refinement.rounds > 0]
    return work._replace(method=method, block=work.request.samples, refinement=refinement)  # type: ignore[arg-type]


def check_refinable(policy: Policy, job: Job, refinement: Refinement) -> None:
    """Corrections only reweigh what the policy can draw, which must be every schedule."""
    if refinement.rounds and is_limited(job.machine):
        raise InputError("corrections need every schedule in reach, and so no memory limit")
    if any(refinement) and drawing.is_banded(policy, job):
        need = "corrections need" if refinement.rounds else "active_search for samples of R/Z needs"
        raise InputError(
            f"{need} every schedule in reach, and so at most the {policy.whole_ops} ops that the "
            f"policy sees whole, not {job.graph.num_ops}"
        )


def seeing_whole(policy: Policy, refinement: Refinement) -> Policy:
    """Active search makes up for sizes that the policy was not trained on, so it needs no bands."""
    if refinement.steps and isinstance(policy, Policy):
        return dataclasses.replace(policy, whole_ops=MAX_TRAINING_OPS)
    return policy


def with_zeta(block: Undrawn) -> DrawnBlock:
    """Draws the policy's own samples, and notes the two parts of zeta for the first few.

    Those are the makespan and `log P_B - log P_F`. The host adds them up in float64.
    """
    return _plain(block.policy.bind(block.problem, block.temperature), block)


def with_fit(block: Undrawn) -> DrawnBlock:
    """Draws as `with_zeta` does, after active search."""
    return _plain(_fitted(block), block)


def with_corrections(block: Undrawn) -> DrawnBlock:
    """Corrects the samples of `with_zeta`. It notes their makespans and `Corrected`'s figures."""
    return _corrected(block.policy.bind(block.problem, block.temperature), block)


def with_fit_and_corrections(block: Undrawn) -> DrawnBlock:
    """Draws as `with_corrections` does, after active search."""
    return _corrected(_fitted(block), block)


def _fitted(block: Undrawn) -> BoundNetwork:
    from jaxsched.gflownet.training import active  # Optax is needed only to trace

    policy, key = (
        block.policy.bind(block.problem, block.temperature),
        jax.random.split(block.spare_key)[0],
    )
    return active.fit(policy, block.temperature, key, block.refinement.steps, block.own_reward)


def _plain(policy: BoundNetwork, block: Undrawn) -> DrawnBlock:
    problem = block.problem
    drawn = rollout.unroll(problem, policy.act, block.keys)
    first = jax.tree.map(lambda leaf: leaf[:SCORED_SAMPLES], drawn)
    ratio = losses.zeta(policy.score(first, on_policy=True), jnp.zeros_like(first.makespan))
    notes = {"log_ratio": ratio, "policy_makespan": first.makespan} | _own_rewards(
        block, first, drawn
    )
    return DrawnBlock.of(Plan(drawn.op, drawn.device), drawn.makespan, problem.shape[1], **notes)


def _corrected(policy: BoundNetwork, block: Undrawn) -> DrawnBlock:
    """Its `log_z` is that of the reward about the noted `offset`, which saves float32's digits."""
    problem, temperature = block.problem, block.temperature
    flat = corrections.evaluator(problem, policy, lambda drawn: jnp.zeros_like(drawn.makespan))
    start = corrections.init(problem, flat, block.keys)
    first = start.particles.trajectory
    offset = jnp.max(reward.speedup(problem, first.makespan))
    offset = jnp.float32(problem.costs.num_devices) if block.own_reward else offset

    def log_reward(drawn: Trajectory) -> Float[Array, "samples"]:
        return reward.of_trajectories(problem, drawn, temperature, block.own_reward, offset)

    ratio = start.particles.zeta
    start = start._replace(particles=start.particles._replace(zeta=ratio + log_reward(first)))
    evaluate = corrections.evaluator(problem, policy, log_reward)
    notes = dict(
        vars(corrections.run(problem, evaluate, start, block.refinement.rounds, block.spare_key))
    )
    ends = notes.pop("trajectories")
    notes |= {"log_ratio": ratio, "policy_makespan": first.makespan, "offset": offset}
    notes |= _own_rewards(block, first, ends)
    notes |= {"policy_distinct": jnp.sum(start.origin == jnp.arange(len(start.origin)))}
    makespan = jnp.where(jnp.isnan(first.makespan).any(), jnp.nan, ends.makespan)
    return DrawnBlock.of(Plan(ends.op, ends.device), makespan, problem.shape[1], **notes)


def _own_rewards(block: Undrawn, scored: Trajectory, final: Trajectory) -> dict[str, Array]:
    """Notes a caller's log rewards, which the host cannot work out from the makespans."""
    if block.own_reward is None:
        return {}
    return {
        name: reward.of_trajectories(block.problem, drawn, block.temperature, block.own_reward)
        for name, drawn in (("policy_log_reward", scored), ("log_reward", final))
    }
