"""Trajectories that the policy did not draw: of corrected samples, and of searched schedules."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsched.gflownet import reward
from jaxsched.gflownet.padded.tensors import Plan, Problem
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.gflownet.reward import OwnReward
from jaxsched.gflownet.sampling import backward, corrections
from jaxsched.gflownet.sampling.construction import Trajectory, follow


def trajectories(
    policy: Policy,
    problem: Problem,
    temperature: Float[Array, ""],
    searched: Plan | None,
    key: PRNGKeyArray,
    *,
    particles: int,
    rounds: int,
    own_reward: OwnReward | None = None,
) -> Trajectory:
    """Returns a backward rollout of `searched`, and of a sample that so many `rounds` corrected.

    A schedule says nothing of the order in which it was built, so the backward policy draws one.
    """
    bound, (correcting_key, backward_key) = policy.bind(problem, temperature), jax.random.split(key)
    ends = []
    if rounds:
        log_reward = functools.partial(
            reward.of_trajectories, problem, temperature=temperature, own=own_reward
        )
        evaluate = corrections.evaluator(problem, bound, log_reward)
        ends.append(_corrected(problem, evaluate, particles, rounds, correcting_key))
    if searched is not None:
        ends.append(searched)
    replayed = follow(problem, jax.tree.map(lambda *leaves: jnp.stack(leaves), *ends))
    return backward.unroll(problem, bound, replayed, jax.random.split(backward_key, len(ends)))


def _corrected(
    problem: Problem,
    evaluate: corrections.Evaluate,
    particles: int,
    rounds: int,
    key: PRNGKeyArray,
) -> Plan:
    """After a few rounds most particles are copies of each other, so it returns only one."""
    start_key, move_key, choice_key = jax.random.split(key, 3)
    start = corrections.init(problem, evaluate, jax.random.split(start_key, particles))
    ends = corrections.run(problem, evaluate, start, rounds, move_key).trajectories
    chosen = jax.random.randint(choice_key, (), 0, particles)
    return Plan(ends.op[chosen], ends.device[chosen])
