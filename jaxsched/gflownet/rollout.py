"""Draws and scores whole batches of trajectories."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsched.gflownet.environment import State
from jaxsched.gflownet.padded.tensors import Plan, Problem
from jaxsched.gflownet.policies.interface import Scores, Uniforms
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.gflownet.sampling import resampling
from jaxsched.gflownet.sampling.construction import (
    Action,
    Trajectory,
    construct,
    construct_in_rounds,
)


def unroll(
    problem: Problem, act: Callable[[State, Uniforms], Action], keys: PRNGKeyArray
) -> Trajectory:
    """Draws a trajectory for each of `keys`."""

    def build(some: PRNGKeyArray) -> Trajectory:
        return construct(problem, act, by_step=uniforms(problem.shape[0], some))

    return problem.graph.layout.in_parts(build, keys)


def draw(
    policy: Policy, problem: Problem, temperature: Float[Array, ""], keys: PRNGKeyArray
) -> Trajectory:
    """Draws one group: trajectories of one problem at one temperature, which is encoded once."""
    return unroll(problem, policy.bind(problem, temperature).act, keys)


def draw_resampled(
    policy: Policy, problem: Problem, temperature: Float[Array, ""], keys: PRNGKeyArray
) -> tuple[Plan, Float[Array, "samples"]]:
    """Draws a `cached` policy's samples through `resampling`. Returns plans and makespans."""
    bound = policy.bind(problem, temperature)
    path = bound.context.description.downstream.path
    hook = functools.partial(resampling.resample, problem, path)
    by_step = uniforms(problem.shape[0], keys)
    return construct_in_rounds(problem, bound.act, by_step, hook, resampling.INTERVAL)


def score(
    policy: Policy,
    problem: Problem,
    temperature: Float[Array, ""],
    trajectories: Trajectory,
    on_policy: bool = False,
) -> Scores:
    """Scores each step of one group's trajectories."""
    return policy.bind(problem, temperature).score(trajectories, on_policy)


def sample_keys(
    key: PRNGKeyArray, stream: Int[Array, ""], samples: Int[Array, "samples"]
) -> PRNGKeyArray:
    """Returns keys that depend on these numbers alone, not on how a batch is cut or spread."""
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, stream), samples)


def uniforms(steps: int, keys: PRNGKeyArray) -> Uniforms:
    """Returns the random numbers of that many steps, for each of `keys`."""
    kinds = len(Uniforms._fields)
    # It is flat, since a CPU would otherwise hash three numbers at a time.
    # A longer array of random numbers starts with the shorter one, so padding changes no draw.
    with jax.threefry_partitionable(True):
        numbers = jax.vmap(lambda key: jax.random.uniform(key, (steps * kinds,), jnp.float32))(keys)
    return Uniforms(*(numbers[:, kind::kinds] for kind in range(kinds)))
