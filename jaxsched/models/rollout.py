"""Draws whole batches of trajectories inside `lax.scan`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsched.core import environment, sharding
from jaxsched.core.indexing import scan_ops, take
from jaxsched.core.padding import Problem
from jaxsched.models.interface import Network, Scores, Trajectory
from jaxsched.models.policy import Policy


def rollout(network: Network, problem: Problem, context: Any, key: PRNGKeyArray) -> Trajectory:
    """Draws one trajectory from the forward policy."""
    steps, num_ops = len(problem.costs.runtime), problem.graph.num_ops
    # A longer array of random numbers starts with the shorter one, so padding changes no draw.
    with jax.threefry_partitionable(True):
        uniforms = jax.random.uniform(key, (steps, 3), jnp.float32)

    def advance(state: environment.State, time: Int[Array, ""]) -> tuple[environment.State, Any]:
        op, device, seen = network.act(problem, context, state, take(uniforms, time))
        op = jnp.where(time < num_ops, op, time)
        start = environment.start_time(state, op, device)
        return environment.step(problem, state, op, device), (op, device, start, seen)

    state, (op, device, start, seen) = scan_ops(advance, environment.reset(problem), num_ops, steps)
    real = environment.op_mask(problem.graph)
    op = jnp.where(real, op, jnp.arange(steps, dtype=jnp.int32))
    return Trajectory(op, real * device, real * start, environment.makespan(problem, state), seen)


def rollouts(
    policy: Policy,
    problems: Problem,
    temperatures: Float[Array, "groups"],
    keys: PRNGKeyArray,
    mesh: Mesh,
    problem_axes: Any = 0,
) -> Trajectory:
    """Draws a trajectory for each of `keys[group, sample]`, with samples spread over `mesh`.

    A group is one problem at one temperature, and is encoded once. `problem_axes` says, as for
    `vmap`, which parts of `problems` differ between groups.
    """

    def on_device(shared: tuple[Policy, Problem, Array], keys: PRNGKeyArray) -> Trajectory:
        policy, problems, temperatures = shared
        network = policy.network()

        def group(
            problem: Problem, temperature: Float[Array, ""], keys: PRNGKeyArray
        ) -> Trajectory:
            context = network.encode(problem, temperature)
            return jax.vmap(lambda key: rollout(network, problem, context, key))(keys)

        return jax.vmap(group, (problem_axes, 0, 0))(problems, temperatures, keys)

    return sharding.over_samples(on_device, mesh)((policy, problems, temperatures), keys)


def score(
    policy: Policy,
    problem: Problem,
    temperature: Float[Array, ""],
    trajectories: Trajectory,
    on_policy: bool = False,
) -> Scores:
    """Scores each step of one group's trajectories, with zeros at the padding steps."""
    network = policy.network()
    context = network.encode(problem, temperature)
    scores = jax.vmap(lambda one: network.score(problem, context, one, on_policy))(trajectories)
    real = environment.op_mask(problem.graph)
    return Scores(*(jnp.where(real, values, 0) for values in scores))


def sample_keys(
    key: PRNGKeyArray, streams: Int[Array, "groups"], samples: Int[Array, "groups samples"]
) -> PRNGKeyArray:
    """Returns keys that depend on these numbers alone, not on how a batch is cut or spread."""
    fold = jax.vmap(jax.random.fold_in, (None, 0))
    return jax.vmap(fold)(fold(key, streams), samples)
