"""HEFT, with insertion into gaps."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsched.core import environment, heuristics, levels
from jaxsched.core.padding import Costs, Problem
from jaxsched.core.simulator import Plan
from jaxsched.samplers import priorities
from jaxsched.samplers.interface import Job, Pool


def sample(job: Job, variants: Costs, count: int, seed: int) -> Pool:
    """Implements `Sampler`, with one schedule per variant."""
    return sample_noisy(job, variants, 1, seed)


def sample_noisy(job: Job, variants: Costs, count: int, seed: int) -> Pool:
    """Implements `Sampler`, with noise on the ranks."""
    return priorities.run(_rule, "heft", job, variants, count, seed)


def _rule(
    problem: Problem, outlook: levels.Outlook, noise: Float[Array, "ops"], choice: Int[Array, "ops"]
) -> tuple[Plan, Float[Array, ""]]:
    # The upward rank uses each op's mean time over the devices.
    costs = problem.costs
    slowness = jnp.mean(costs.slowness, where=environment.device_mask(costs))
    averaged = Problem(problem.graph, costs._replace(runtime=costs.runtime * slowness))
    return heuristics.heft(problem, levels.downstream(averaged).path_with_transfers + noise)
