"""Runs a priority rule over variants and samples, with Gumbel noise on the priorities."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsched.env.tensors import Costs, PaddedGraph, Plan, Problem
from jaxsched.models.rollout import sample_keys
from jaxsched.runtime import batching, buckets, sharding, trees
from jaxsched.runtime.kernels import Call, Kernel
from jaxsched.samplers import blocks
from jaxsched.samplers.interface import Job, Pool, Request


class Preferences(NamedTuple):
    """What decides a list schedule."""

    priority: Float[Array, "*samples ops"]
    # Among the devices where it would finish first, an op takes the next from this one on.
    first_choice: Int[Array, "*samples ops"]
    # How long a device may idle for an op of higher priority, in mean runtimes.
    patience: Float[Array, "*samples"]


# Returns a schedule for each row of noise, which it adds to its own priorities.
Rule = Callable[[Problem, Preferences], tuple[Plan, Float[Array, "samples"]]]

TIE = 1 + 1e-6  # times this close are ties that float32 has blurred
# Each sample has its own scale of noise, in mean runtimes, since no one scale suits all graphs.
_LEAST_NOISE, _MOST_NOISE = 0.05, 2.0
_LEAST_UNIFORM = 1e-9  # keeps its logarithm finite
_LANES_PER_ROW = 16  # at the least, since each row has costs and levels of its own


def run(rule: Rule, source: str, job: Job, variants: Costs, request: Request) -> Pool:
    """Returns schedules for each variant. The first of each is free of noise."""
    return blocks.run(
        job,
        functools.partial(batches, rule, source, job, job.structure, variants, request),
        job.lanes,
    )


def batches(
    rule: Rule,
    source: str,
    job: Job,
    graph: PaddedGraph,
    variants: Costs,
    request: Request,
    lanes: int,
) -> batching.Batches:
    """Returns the drawing, at about `lanes` schedules at once on each device."""
    block, seed = min(buckets.power_of_two(request.samples), lanes), np.uint32(request.seed)

    def call(variant: Int[np.ndarray, "rows"], first: Int[np.ndarray, "rows"]) -> Call:
        rows = trees.rows(variants, variant), variant, first
        noisy = request.samples > 1
        return _draw.bind(graph, rows, seed, rule=rule, block=block, noisy=noisy, mesh=job.mesh)

    total, most_rows = len(variants.runtime), lanes // max(block, _LANES_PER_ROW)
    return blocks.batches(job, source, call, total, request, block=block, most_rows=most_rows)


def argmax(values: Array) -> Int[Array, ""]:
    """`jnp.argmax`, as the type that indices have here."""
    return jnp.argmax(values).astype(jnp.int32)


@Kernel
def _draw(
    graph: PaddedGraph,
    rows: tuple[Costs, Int[Array, "rows"], Int[Array, "rows"]],
    seed: Int[Array, ""],
    *,
    rule: Rule,
    block: int,
    noisy: bool,
    mesh: Mesh,
) -> blocks.Drawn:
    def draw_row(shared: tuple[PaddedGraph, Array], row: tuple) -> tuple[Plan, Array]:
        (graph, seed), (costs, stream, first) = shared, row
        problem, numbers = Problem(graph, costs), first + jnp.arange(block)
        if not noisy:  # random numbers are slow to compile
            none = jnp.zeros((block, problem.shape[0]), jnp.float32)
            return rule(problem, Preferences(none, none.astype(jnp.int32), none[:, 0]))
        keys = sample_keys(jax.random.key(seed), stream, numbers)
        noise = jax.vmap(_noise, (None, 0))(problem, keys)
        return rule(problem, jax.tree.map(lambda part: (part.T * (numbers > 0)).T, noise))

    return blocks.flatten(sharding.map_rows(draw_row, (graph, seed), rows, mesh))


def _noise(problem: Problem, key: PRNGKeyArray) -> Preferences:
    uniforms = jax.random.uniform(key, (problem.shape[0] + 1, 2), jnp.float32, _LEAST_UNIFORM)
    scale = _LEAST_NOISE * (_MOST_NOISE / _LEAST_NOISE) ** uniforms[0, 0]
    return Preferences(
        priority=-scale * jnp.log(-jnp.log(uniforms[1:, 0])),
        first_choice=(uniforms[1:, 1] * problem.costs.num_devices).astype(jnp.int32),
        patience=uniforms[0, 1],
    )
