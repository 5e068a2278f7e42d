"""HEFT, with insertion into gaps."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsched.env import cost_rule, levels
from jaxsched.samplers.heuristics import rules as heuristics
from jaxsched.samplers.heuristics.rules import Preferences
from jaxsched.env.tensors import Costs, Plan, Problem
from jaxsched.samplers.heuristics import priorities
from jaxsched.samplers.interface import Job, Pool, Request


def sample(job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler`, with one schedule per variant."""
    return sample_noisy(job, variants, request._replace(samples=1))


def sample_noisy(job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler`, with noise on the ranks."""
    return priorities.run(rule, "heft", job, variants, request)


def rule(problem: Problem, noise: Preferences) -> tuple[Plan, Float[Array, "samples"]]:
    """Implements `priorities.Rule`. The upward rank uses each op's mean time on the devices."""
    mean = jnp.mean(cost_rule.duration(problem), axis=1, where=cost_rule.allowed(problem))
    averaged = Problem(problem.graph, problem.costs._replace(runtime=mean))
    rank = levels.downstream(averaged).path_with_transfers
    return heuristics.heft(problem, rank + noise.priority)
