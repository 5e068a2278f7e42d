"""Draws, scores and corrects a policy's trajectories."""

import dataclasses
from collections.abc import Callable

import chex
import jax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.policies import own
from jaxsched.gflownet.policies.interface import Scores
from jaxsched.gflownet.policies.own import StatePolicy
from jaxsched.gflownet.rollout import unroll
from jaxsched.gflownet.sampling import backward, corrections
from jaxsched.gflownet.sampling.construction import Trajectory
from jaxsched.gflownet.sampling.corrections import Corrected
from jaxsched.runtime import settings
from jaxsched.utils.errors import InputError, check_integer


@settings.usual_promotion()
def rollout(problem: Problem, policy: StatePolicy, key: PRNGKeyArray, samples: int) -> Trajectory:
    """Draws complete schedules from a forward policy, in one `scan` (equation 4).

    >>> import jax.numpy as jnp
    >>> from jaxsched import Graph
    >>> from jaxsched.functional import pad
    >>> problem = pad(Graph({"a": 1, "b": 3}, [("a", "b")]), num_devices=2)
    >>> uniform = lambda state: (jnp.zeros(problem.shape), jnp.zeros(problem.shape[0]))
    >>> rollout(problem, uniform, jax.random.key(0), samples=3).makespan.tolist()
    [2.0, 2.0, 2.0]

    Args:
      problem: One problem.
      policy: Maps one `State` to its forward logits, of shape `problem.shape`, and its backward
        logits, one per op. Both masks are applied here. Or what a `load_policy` returns for it.
      key: A JAX random key.
      samples: How many to draw. Under `jit` it must be static.

    Returns:
      The trajectories, along a leading axis. No gradient passes through them: use `score`.
    """
    keys = jax.random.split(key, check_integer("samples", samples, 1))
    drawn = unroll(problem, own.bound(problem, policy).act, keys)
    return dataclasses.replace(drawn, seen=None)


@settings.usual_promotion()
def score(problem: Problem, policy: StatePolicy, trajectories: Trajectory) -> Scores:
    """Returns the log probability of each step, forward and backward (equations 4 and 5).

    >>> import jax.numpy as jnp
    >>> from jaxsched import Graph
    >>> from jaxsched.functional import pad
    >>> problem = pad(Graph({"a": 1, "b": 3}, [("a", "b")]), num_devices=2)
    >>> uniform = lambda state: (jnp.zeros(problem.shape), jnp.zeros(problem.shape[0]))
    >>> drawn = rollout(problem, uniform, jax.random.key(0), samples=1)
    >>> jnp.exp(score(problem, uniform, drawn).log_forward).round(3).tolist()
    [[0.5, 0.5]]

    Args:
      problem: One problem.
      policy: As for `rollout`. The scores are differentiable in whatever it closes over.
      trajectories: A batch of that problem's, from this policy or any other.

    Returns:
      Scores of shape (samples, ops).
    """
    chex.assert_shape([trajectories.op, trajectories.device], (None, problem.shape[0]))
    return own.bound(problem, policy).score(trajectories)


@settings.usual_promotion()
def correct(
    problem: Problem,
    policy: StatePolicy,
    log_reward: Callable[[Trajectory], Float[Array, "samples"]],
    key: PRNGKeyArray,
    samples: int,
    rounds: int,
) -> Corrected:
    """Draws from a policy, and moves the samples towards R/Z by sequential Monte Carlo.

    Each round weighs the samples by a higher power `beta` of `exp(zeta)`, and resamples them if
    need be. It then redraws some of each one's random numbers, and keeps the new rollout with
    probability `min(1, exp(beta * change in zeta))` (Del Moral, Doucet and Jasra, 2006).

    >>> import jax.numpy as jnp
    >>> from jaxsched import Graph
    >>> from jaxsched.functional import pad
    >>> problem = pad(Graph({"a": 1, "b": 3}), num_devices=2)
    >>> uniform = lambda state: (jnp.zeros(problem.shape), jnp.zeros(problem.shape[0]))
    >>> flat = lambda drawn: jnp.zeros_like(drawn.makespan)
    >>> found = correct(problem, uniform, flat, jax.random.key(0), samples=512, rounds=5)
    >>> round(float(jnp.exp(found.log_z)))  # the number of schedules
    6

    Args:
      problem: One problem, without a memory limit.
      policy: As for `rollout`.
      log_reward: Maps a batch of trajectories to the finite log reward of each one's schedule.
      key: A JAX random key.
      samples: How many to draw. Under `jit` it must be static.
      rounds: How many. Each costs a `rollout` and a `score`. Under `jit` it must be static too.

    Returns:
      The corrected trajectories, with log Z, the policy's KL divergence and diagnostics.

    Raises:
      InputError: The problem has a memory limit, under which a way back may have no way forward.
    """
    if problem.graph.memory is not None:
        raise InputError("corrections need every schedule in reach, and so no memory limit")
    evaluate = corrections.evaluator(problem, own.bound(problem, policy), log_reward)
    first_key, later_key = jax.random.split(key)
    keys = jax.random.split(first_key, check_integer("samples", samples, 1))
    start = corrections.init(problem, evaluate, keys)
    return corrections.run(problem, evaluate, start, check_integer("rounds", rounds, 1), later_key)


@settings.usual_promotion()
def backward_rollout(
    problem: Problem, policy: StatePolicy, trajectories: Trajectory, key: PRNGKeyArray
) -> Trajectory:
    """Draws a trajectory to each one's schedule from the backward policy (equation 5).

    >>> import jax.numpy as jnp
    >>> from jaxsched import Graph
    >>> from jaxsched.functional import from_schedules, pad
    >>> graph = Graph({"a": 1, "b": 1})
    >>> problem = pad(graph, num_devices=2)
    >>> undo_a_first = lambda state: (jnp.zeros(problem.shape), jnp.array([99.0, 0.0]))
    >>> given = from_schedules(problem, graph, [[["a"], ["b"]]])
    >>> backward_rollout(problem, undo_a_first, given, jax.random.key(0)).op.tolist()
    [[1, 0]]

    Args:
      problem: One problem.
      policy: As for `rollout`. One that reads whole states has each built anew, at a cost that is
        quadratic in the ops.
      trajectories: A batch of that problem's. Only their schedules matter.
      key: A JAX random key.

    Returns:
      Trajectories that end in the same schedules, with their steps going forwards.
    """
    chex.assert_shape([trajectories.op, trajectories.device], (None, problem.shape[0]))
    keys = jax.random.split(key, len(trajectories.op))
    return backward.unroll(problem, own.bound(problem, policy), trajectories, keys)
