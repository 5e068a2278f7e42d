"""Critical-path list scheduling, plain and with noise."""

from jaxtyping import Array, Float, Int

from jaxsched.core import heuristics, levels
from jaxsched.core.padding import Costs, Problem
from jaxsched.core.simulator import Plan
from jaxsched.samplers import priorities
from jaxsched.samplers.interface import Job, Pool


def sample(job: Job, variants: Costs, count: int, seed: int) -> Pool:
    """Implements `Sampler`, with one schedule per variant."""
    return priorities.run(_rule, "list", job, variants, 1, seed)


def sample_noisy(job: Job, variants: Costs, count: int, seed: int) -> Pool:
    """Implements `Sampler`. Noise shifts the priorities and breaks ties between devices."""
    return priorities.run(_rule, "random_list", job, variants, count, seed)


def _rule(
    problem: Problem, outlook: levels.Outlook, noise: Float[Array, "ops"], choice: Int[Array, "ops"]
) -> tuple[Plan, Float[Array, ""]]:
    return heuristics.list_schedule(problem, outlook.path_with_transfers + noise, choice)
