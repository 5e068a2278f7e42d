"""The times of a complete schedule (equations 2 and 3, with transfers)."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsched.gflownet.layouts.interface import Neighbours
from jaxsched.gflownet.padded import cost_rule
from jaxsched.gflownet.padded.cost_rule import Inputs
from jaxsched.gflownet.padded.tensors import Plan, Problem, devices_of

_EDGES_AT_ONCE = 2  # most ops have no more, and with many variants each edge is dear


def finish_times(problem: Problem, plan: Plan) -> Float[Array, "ops *variants"]:
    """Returns when each op finishes.

    The costs may have trailing axes, to try one plan on many guesses at the hardware. That reads
    contiguous memory, where `vmap` over the costs would not.
    """
    graph, costs, layout = problem.graph, problem.costs, problem.graph.layout
    device_of = devices_of(problem, plan)
    devices = lax.broadcasted_iota(jnp.int32, costs.slowness.shape, 0)
    nothing = cost_rule.no_inputs(problem, costs.runtime.shape[1:])

    def run(time: Int[Array, ""], carry: tuple[Array, Array]) -> tuple[Array, Array]:
        finish, clock = carry
        op, device = (lax.dynamic_index_in_dim(part, time, keepdims=False) for part in plan)

        def receive(inputs: Inputs, edges: Neighbours) -> Inputs:
            return cost_rule.receive(problem, inputs, edges, finish, device_of, device)

        inputs = layout.fold(graph.predecessors, op, receive, nothing, _EDGES_AT_ONCE)
        end = cost_rule.span(problem, layout.take(clock, device), inputs, op, device).finish
        return layout.put(finish, op, end), jnp.where(devices == device, end, clock)

    empty = jnp.zeros_like(costs.runtime), jnp.zeros_like(costs.slowness)
    return lax.fori_loop(0, layout.turns(graph.num_ops, len(plan.order)), run, empty)[0]


def makespan(problem: Problem, plan: Plan) -> Float[Array, "*variants"]:
    """Returns when the last op finishes."""
    return jnp.max(finish_times(problem, plan), axis=0)
