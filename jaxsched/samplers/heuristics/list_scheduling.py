"""Critical-path list scheduling, plain, with noise and with patience."""

from jaxtyping import Array, Float

from jaxsched.samplers.heuristics import rules as heuristics
from jaxsched.env import levels
from jaxsched.samplers.heuristics.rules import Preferences
from jaxsched.env.tensors import Costs, Plan, Problem
from jaxsched.samplers.heuristics import priorities
from jaxsched.samplers.interface import Job, Pool, Request

PATIENT_SAMPLES = 32


def sample(job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler`, with one schedule per variant."""
    return priorities.run(rule, "list", job, variants, request._replace(samples=1))


def sample_noisy(job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler`. Noise shifts the priorities and breaks ties between devices."""
    return priorities.run(rule, "random_list", job, variants, request)


def sample_patient(job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler`. Each sample lets a device idle for up to its own length of time.

    An op that is pinned cannot get round a lesser one that took its device a moment before.
    """
    request = request._replace(samples=PATIENT_SAMPLES)
    return priorities.run(patient_rule, "patient_list", job, variants, request)


def rule(problem: Problem, noise: Preferences) -> tuple[Plan, Float[Array, "samples"]]:
    """Implements `priorities.Rule`. It never idles a device while an op could start."""
    return _schedule(problem, noise._replace(patience=0 * noise.patience))


def patient_rule(problem: Problem, noise: Preferences) -> tuple[Plan, Float[Array, "samples"]]:
    """Implements `priorities.Rule`. Noise on the priorities would break a pipeline's rhythm."""
    return _schedule(problem, noise._replace(priority=0 * noise.priority))


def _schedule(problem: Problem, noise: Preferences) -> tuple[Plan, Float[Array, "samples"]]:
    priority = levels.downstream(problem).path_with_transfers + noise.priority
    return heuristics.list_schedule(problem, noise._replace(priority=priority))
