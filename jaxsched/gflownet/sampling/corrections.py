"""Moves a policy's samples towards R/Z, by tempered sequential Monte Carlo.

A rollout is a function of its uniform random numbers `u`, and the mean of `exp(zeta(u))` is Z. So
the particles are such numbers, and their target is `exp(beta * zeta(u))`: the policy at a `beta` of
0, and R/Z at 1. See Del Moral, Doucet and Jasra (2006), "Sequential Monte Carlo samplers".
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsched.gflownet import losses, rollout
from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.policies.interface import BoundNetwork, Uniforms
from jaxsched.gflownet.sampling.construction import Trajectory, construct

# Rolls a batch of numbers out, and returns the trajectories with their zetas.
Evaluate = Callable[[Uniforms], tuple[Trajectory, Float[Array, "samples"]]]

_RISING_SHARE = 0.85  # of the rounds. The rest only part the copies that resampling made.
_LEAST_EFFECTIVE_SHARE = 0.5  # of the particles, below which their weights call for resampling


class Particle(NamedTuple):
    """A rollout, or a batch of them."""

    uniforms: Uniforms
    trajectory: Trajectory
    zeta: Float[Array, "*samples"]


class Population(NamedTuple):
    """The sampler's state."""

    particles: Particle
    log_weights: Float[Array, "samples"]  # whose exponentials add up to 1
    origin: Int[Array, "samples"]  # the policy's sample from which each descends
    beta: Float[Array, ""]
    log_z: Float[Array, ""]  # at that beta
    accepted: Float[Array, ""]  # the sum, over the rounds, of the share of moves that were


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Corrected:
    """The outcome of `correct`, as a pytree.

    Attributes:
      trajectories: Equally weighted samples of R/Z. They are not independent.
      log_z: The estimate of log Z.
      kl: That of the KL divergence of the policy's trajectories from R/Z's: `log_z` less mean zeta.
      effective_samples: From how many different samples of the policy they effectively descend.
        Under about 10 nothing here can be trusted: add rounds or, if the policy draws only a few
        trajectories, raise the temperature.
      acceptance: The share of moves that were accepted.
    """

    trajectories: Trajectory
    log_z: Float[Array, ""]
    kl: Float[Array, ""]
    effective_samples: Float[Array, ""]
    acceptance: Float[Array, ""]


def evaluator(
    problem: Problem,
    policy: BoundNetwork,
    log_reward: Callable[[Trajectory], Float[Array, "samples"]],
) -> Evaluate:
    """Returns the `Evaluate` of a policy, whose context then serves all rounds."""

    def evaluate(uniforms: Uniforms) -> tuple[Trajectory, Float[Array, "samples"]]:
        drawn = construct(problem, policy.act, by_step=uniforms)
        scores = policy.score(drawn, on_policy=True)
        drawn = dataclasses.replace(drawn, seen=None)
        return drawn, losses.zeta(scores, jnp.float32(log_reward(drawn)))

    return evaluate


def init(problem: Problem, evaluate: Evaluate, keys: PRNGKeyArray) -> Population:
    """Returns the policy's own samples for these keys."""
    uniforms, zero = rollout.uniforms(problem.shape[0], keys), jnp.float32(0)
    particles = Particle(uniforms, *evaluate(uniforms))
    origin = first_alike(particles.trajectory)
    return Population(particles, _even(len(keys)), origin, zero, zero, zero)


def first_alike(drawn: Trajectory) -> Int[Array, "samples"]:
    """Returns for each trajectory one and the same among those that equal it, by a hash."""
    factors = jax.random.bits(jax.random.key(0), (2, 1, drawn.op.shape[1]), jnp.uint32) | 1
    hashes = jnp.sum(jnp.uint32(jnp.stack([drawn.op, drawn.device])) * factors, (0, 2), jnp.uint32)
    ranking = jnp.argsort(hashes)
    return ranking[jnp.searchsorted(hashes[ranking], hashes)].astype(jnp.int32)


def step(
    problem: Problem,
    evaluate: Evaluate,
    before: Population,
    beta: Float[Array, ""],
    key: PRNGKeyArray,
) -> Population:
    """Weighs the particles for a higher `beta`, resamples them if need be, and moves each once."""
    resampling_key, move_key = jax.random.split(key)
    log_weights = before.log_weights + (beta - before.beta) * before.particles.zeta
    log_z, log_weights = (
        before.log_z + jax.nn.logsumexp(log_weights),
        jax.nn.log_softmax(log_weights),
    )
    count = len(log_weights)
    is_uneven = jnp.sum(jnp.exp(2 * log_weights)) * _LEAST_EFFECTIVE_SHARE * count > 1
    is_due = is_uneven | ((beta == 1) & (before.beta < 1))
    parents = jnp.where(is_due, _systematic(log_weights, resampling_key), jnp.arange(count))
    particles, origin = jax.tree.map(lambda leaf: leaf[parents], (before.particles, before.origin))
    particles, is_accepted = _move(problem, evaluate, particles, beta, move_key)
    log_weights = jnp.where(is_due, _even(count), log_weights)
    accepted = before.accepted + jnp.mean(is_accepted, dtype=jnp.float32)
    return Population(particles, log_weights, origin, beta, log_z, accepted)


def run(
    problem: Problem, evaluate: Evaluate, start: Population, rounds: Any, key: PRNGKeyArray
) -> Corrected:
    """Raises beta from 0 to 1 over one or more `rounds`, whose number may be traced."""

    def advance(number: Int[Array, ""], population: Population) -> Population:
        # It starts slowly, since the policy's worst samples make zeta's spread largest there.
        beta = jnp.minimum(jnp.float32(number + 1) / (_RISING_SHARE * rounds), 1) ** 2
        return step(problem, evaluate, population, beta, jax.random.fold_in(key, number))

    end = lax.fori_loop(0, rounds, advance, start)
    families = jnp.float32(jnp.bincount(end.origin, length=len(end.origin))) / len(end.origin)
    return Corrected(
        trajectories=end.particles.trajectory,
        log_z=end.log_z,
        kl=jnp.maximum(end.log_z - jnp.mean(start.particles.zeta), 0),
        effective_samples=1 / jnp.sum(families**2),
        acceptance=end.accepted / rounds,
    )


def _move(
    problem: Problem,
    evaluate: Evaluate,
    current: Particle,
    beta: Float[Array, ""],
    key: PRNGKeyArray,
) -> tuple[Particle, Bool[Array, "samples"]]:
    """Metropolis's move: redraws some steps' numbers, whose prior then cancels."""
    steps, count = problem.shape[0], len(current.zeta)
    choice_key, batch_key = jax.random.split(key)
    fresh_keys, mask_keys = jax.random.split(batch_key, (2, count))
    first, density, threshold = jax.random.uniform(choice_key, (3, count, 1), jnp.float32)
    first = (first * problem.num_ops).astype(jnp.int32)
    # One step, and a share of the later ones that runs from next to none to all of them.
    is_later = rollout.uniforms(steps, mask_keys).op < jnp.float32(problem.num_ops) ** -density
    is_redrawn = (jnp.arange(steps) == first) | (is_later & (jnp.arange(steps) > first))
    uniforms = _select(is_redrawn, rollout.uniforms(steps, fresh_keys), current.uniforms)
    proposed = Particle(uniforms, *evaluate(uniforms))
    is_accepted = jnp.log(threshold[:, 0]) < beta * (proposed.zeta - current.zeta)
    return _select(is_accepted, proposed, current), is_accepted


def _systematic(log_weights: Float[Array, "samples"], key: PRNGKeyArray) -> Int[Array, "samples"]:
    """Returns each new particle's parent, by evenly spaced points with one random offset."""
    count, cumulative = len(log_weights), jnp.cumsum(jnp.exp(log_weights))
    points = (jnp.arange(count) + jax.random.uniform(key, (), jnp.float32)) / count
    return jnp.minimum(jnp.searchsorted(cumulative, points * cumulative[-1], "right"), count - 1)


def _select(mask: Bool[Array, "..."], chosen: Any, other: Any) -> Any:
    """`jnp.where` over pytrees, with `mask` on their leading axes."""

    def where(one: Array, another: Array) -> Array:
        return jnp.where(mask.reshape(mask.shape + (1,) * (one.ndim - mask.ndim)), one, another)

    return jax.tree.map(where, chosen, other)


def _even(count: int) -> Float[Array, "samples"]:
    return jnp.full(count, -jnp.log(jnp.float32(count)))
