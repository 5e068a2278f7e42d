"""Runs a priority rule over variants and samples, with Gumbel noise on the priorities."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsched.core import batching, levels, padding
from jaxsched.core.kernels import Kernel
from jaxsched.core.padding import Costs, PaddedGraph, Problem
from jaxsched.core.simulator import Plan
from jaxsched.samplers.interface import Job, Pool

# Takes the problem, its bottom levels, noise for them, and the device that each op tries first.
Rule = Callable[
    [Problem, levels.Outlook, Float[Array, "ops"], Int[Array, "ops"]], tuple[Plan, Array]
]

# Each sample has its own scale of noise, in mean runtimes, since no one scale suits all graphs.
_LEAST_NOISE, _MOST_NOISE = 0.05, 2.0


def run(rule: Rule, source: str, job: Job, variants: Costs, count: int, seed: int) -> Pool:
    """Returns `count` schedules for each variant. The first of each is free of noise."""
    total, block = len(variants.runtime), min(padding.power_of_two(count), job.lanes)
    graph = job.problem.graph

    def kernel(variant: Int[np.ndarray, "rows"], first: Int[np.ndarray, "rows"]) -> Any:
        costs = batching.rows(variants, variant)
        return _draw(graph, costs, np.uint32(seed), variant, first, rule=rule, block=block)

    plans, makespan = batching.in_blocks(kernel, total, count, block, min(job.lanes // block, 16))
    return Pool.of(source, plans, makespan, np.repeat(np.arange(total), count))


@Kernel
def _draw(
    graph: PaddedGraph,
    costs: Costs,
    seed: Int[Array, ""],
    streams: Int[Array, "rows"],
    first: Int[Array, "rows"],
    *,
    rule: Rule,
    block: int,
) -> tuple[Plan, Float[Array, "rows block"]]:
    def row(costs: Costs, stream: Int[Array, ""], first: Int[Array, ""]) -> tuple[Plan, Array]:
        problem = Problem(graph, costs)
        outlook = levels.downstream(problem)
        key = jax.random.fold_in(jax.random.key(seed), stream)

        def one(number: Int[Array, ""]) -> tuple[Plan, Array]:
            noise, choice = _noise(jax.random.fold_in(key, number), costs)
            return rule(problem, outlook, noise * (number > 0), choice * (number > 0))

        return jax.vmap(one)(first + jnp.arange(block))

    return jax.vmap(row)(costs, streams, first)


def _noise(key: PRNGKeyArray, costs: Costs) -> tuple[Float[Array, "ops"], Int[Array, "ops"]]:
    uniforms = jax.random.uniform(key, (len(costs.runtime) + 1, 2), jnp.float32, minval=1e-9)
    scale = _LEAST_NOISE * (_MOST_NOISE / _LEAST_NOISE) ** uniforms[0, 0]
    choice = (uniforms[1:, 1] * costs.num_devices).astype(jnp.int32)
    return -scale * jnp.log(-jnp.log(uniforms[1:, 0])), choice
