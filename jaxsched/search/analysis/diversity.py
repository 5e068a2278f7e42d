"""The paper's three measures of diversity (appendix E.2), as means over all pairs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsched.gflownet.padded import cost_rule, simulator
from jaxsched.gflownet.padded.tensors import Costs, Plan, Problem, devices_of

_ROWS_AT_ONCE = 8  # of the matrix of distances, each of which reads every schedule


class Diversity(NamedTuple):
    """Mean distances between two different schedules of a set.

    Attributes:
      ged: The device-chain edges that only one of the two has, per 100 edges in both together.
      d_inv: The L2 distance between their start times on the proxy, in mean runtimes.
      d_sen: The same, with each op's device appended to its start time as a one-hot vector.
    """

    ged: Float[Array, ""]
    d_inv: Float[Array, ""]
    d_sen: Float[Array, ""]


def diversity(problem: Problem, plans: Plan, real: Bool[Array, "schedules"]) -> Diversity:
    """Compares the stacked `plans` that are `real`. One schedule alone gives zeros."""
    start, device, previous = jax.vmap(_by_op, (None, 0))(problem, plans)
    links = jnp.sum(previous >= 0, axis=1)

    def from_one(index: Int[Array, ""]) -> Float[Array, "3"]:
        shared = jnp.sum((previous == previous[index]) & (previous >= 0), axis=1)
        total = links + links[index]
        shift = jnp.sum(jnp.square(start - start[index]), axis=1)
        moved = jnp.sum(device != device[index], axis=1)
        distances = [
            100 * (total - 2 * shared) / jnp.maximum(total, 1),
            shift**0.5,
            (shift + 2 * moved) ** 0.5,
        ]
        return jnp.sum(jnp.stack(distances) * real * real[index], axis=1)

    count = jnp.sum(real).astype(jnp.float32)
    sums = jnp.sum(lax.map(from_one, jnp.arange(len(real)), batch_size=_ROWS_AT_ONCE), axis=0)
    return Diversity(*(sums / jnp.maximum(count * (count - 1), 1)))


def _by_op(
    problem: Problem, plan: Plan
) -> tuple[Float[Array, "ops"], Int[Array, "ops"], Int[Array, "ops"]]:
    """Returns each op's start on the proxy, its device, and the op before it there. Or else -1."""
    layout, costs, device = problem.graph.layout, problem.costs, devices_of(problem, plan)
    free, even = jnp.zeros_like(costs.latency), jnp.ones_like(costs.slowness)
    proxy = Problem(problem.graph, Costs(costs.num_devices, costs.runtime, even, free, free))
    start = simulator.finish_times(proxy, plan) - cost_rule.duration(proxy, device=device)

    def follow(last: Int[Array, "devices"], step: Plan) -> tuple[Array, Array]:
        here = jnp.arange(len(last)) == step.device
        return jnp.where(here, step.order, last), layout.take(last, step.device)

    previous = layout.unpermute(lax.scan(follow, jnp.full(len(even), -1), plan)[1], plan.order)
    return jax.tree.map(
        lambda values: jnp.where(problem.op_mask, values, -1), (start, device, previous)
    )
