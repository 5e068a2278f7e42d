"""Critical-path list scheduling, plain and with noise."""

from jaxtyping import Array, Float

from jaxsched.core import heuristics, levels
from jaxsched.core.heuristics import Preferences
from jaxsched.core.tensors import Costs, Plan, Problem
from jaxsched.samplers import priorities
from jaxsched.samplers.interface import Job, Pool, Request


def sample(job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler`, with one schedule per variant."""
    return priorities.run(rule, "list", job, variants, request._replace(samples=1))


def sample_noisy(job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler`. Noise shifts the priorities and breaks ties between devices."""
    return priorities.run(rule, "random_list", job, variants, request)


def rule(problem: Problem, noise: Preferences) -> tuple[Plan, Float[Array, "samples"]]:
    """Implements `priorities.Rule`."""
    priority = levels.downstream(problem).path_with_transfers + noise.priority
    return heuristics.list_schedule(problem, noise._replace(priority=priority))
