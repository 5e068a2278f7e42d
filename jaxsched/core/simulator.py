"""The times of a complete schedule (equations 2 and 3, with transfers)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsched.core.indexing import EdgeBlock, batch_max, fold_edges, invert, take
from jaxsched.core.padding import Problem


class Plan(NamedTuple):
    """A schedule on the device. Each device runs its ops in the order that they have here."""

    order: Int[Array, "ops"]  # a topological order, with the padding ops last
    device: Int[Array, "ops"]  # of each step of that order


def finish_times(problem: Problem, plan: Plan) -> Float[Array, "steps *variants"]:
    """Returns when each step of the plan finishes.

    The costs may have trailing axes, to try one plan on many guesses at the hardware. That reads
    contiguous memory, where `vmap` over the costs would not.
    """
    graph, costs = problem
    variants = costs.runtime.shape[1:]
    step_of = invert(plan.order)
    devices = jnp.arange(len(costs.slowness))

    def across(values: Array) -> Array:
        return values.reshape(values.shape + (1,) * len(variants))

    def run(time: Int[Array, ""], carry: tuple[Array, Array]) -> tuple[Array, Array]:
        finish, clock = carry
        op, device = take(plan.order, time), take(plan.device, time)

        def wait(start: Array, block: EdgeBlock) -> Array:
            before = take(step_of, block.neighbour)
            link = take(plan.device, before), device
            delay = take(costs.latency, *link) + across(block.size) * take(
                costs.time_per_size, *link
            )
            arrival = jnp.where(across(block.real), take(finish, before) + delay, 0)
            return jnp.maximum(start, jnp.max(arrival, axis=0))

        start = fold_edges(graph.predecessors, op, wait, take(clock, device), width=2)
        end = start + take(costs.runtime, op) * take(costs.slowness, device)
        clock = jnp.where(across(devices == device), end, clock)
        return lax.dynamic_update_index_in_dim(finish, end, time, 0), clock

    empty = jnp.zeros_like(costs.runtime), jnp.zeros_like(costs.slowness)
    return lax.fori_loop(0, batch_max(graph.num_ops), run, empty)[0]


def makespan(problem: Problem, plan: Plan) -> Float[Array, "*variants"]:
    """Returns when the last op finishes."""
    return jnp.max(finish_times(problem, plan), axis=0)
