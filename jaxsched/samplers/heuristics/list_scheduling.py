"""Critical-path list scheduling, plain, with noise and with patience."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsched.env import environment, levels
from jaxsched.env.construction import Action, construct
from jaxsched.env.cost_rule import NEVER
from jaxsched.env.environment import State
from jaxsched.env.tensors import Costs, Plan, Problem
from jaxsched.samplers.heuristics import priorities
from jaxsched.samplers.heuristics.priorities import TIE, Preferences, argmax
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
    return _list_schedule(problem, noise._replace(priority=priority))


def _list_schedule(problem: Problem, batch: Preferences) -> tuple[Plan, Float[Array, "samples"]]:
    """Of the ops that can start soonest, give or take its patience, runs the most urgent."""
    devices = jnp.arange(problem.shape[1], dtype=jnp.int32)

    def choose(state: State, preferences: Preferences) -> Action:
        ready = environment.offered_ops(problem, state)
        soonest = jnp.where(ready, environment.placements(problem, state).start.min(axis=1), NEVER)
        is_soon = soonest <= jnp.min(soonest) * TIE + preferences.patience
        op = argmax(jnp.where(is_soon, preferences.priority, -NEVER))
        finish = environment.placements(problem, state, op).finish
        first_choice = problem.graph.layout.take(preferences.first_choice, op)
        turn = (devices - first_choice) % problem.costs.num_devices
        return Action(op, argmax(-jnp.where(finish <= jnp.min(finish) * TIE, turn, len(devices))))

    built = construct(problem, choose, by_schedule=batch)
    return Plan(built.op, built.device), built.makespan
