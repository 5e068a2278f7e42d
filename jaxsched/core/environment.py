"""Builds one schedule an op at a time (section 2.3 of the paper). `vmap` makes it a batch."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxsched.core import bitset
from jaxsched.core.indexing import EdgeBlock, fold_edges, take
from jaxsched.core.padding import Costs, PaddedGraph, Problem
from jaxsched.problem.topology import Relation

# The clock of a padding device: later than any real time, yet safe to subtract.
NEVER = 1e30


class State(NamedTuple):
    """A partial schedule, and what follows from it for the next step."""

    step_of: Int[Array, "ops"]  # when each op was added, or -1
    device: Int[Array, "ops"]  # or -1
    start: Float[Array, "ops"]  # or -1
    num_scheduled: Int[Array, ""]
    clock: Float[Array, "devices"]  # when each device falls free
    arrival: Float[Array, "ops devices"]  # when the inputs made so far can be on each device
    waiting_for: Int[Array, "ops"]  # the number of unscheduled predecessors
    ready: UInt32[Array, "words"]  # the unscheduled ops that wait for none
    work_left: Float[Array, ""]


def op_mask(graph: PaddedGraph) -> Bool[Array, "ops"]:
    """Returns which ops are not padding."""
    return jnp.arange(len(graph.relations)) < graph.num_ops


def device_mask(costs: Costs) -> Bool[Array, "devices"]:
    """Returns which devices are not padding."""
    return jnp.arange(len(costs.slowness)) < costs.num_devices


def edge_matrix(graph: PaddedGraph) -> Bool[Array, "ops ops"]:
    """Returns the dense adjacency, indexed [source, target]."""
    return jnp.asarray(graph.relations) <= Relation.SHORTCUT_EDGE


def reset(problem: Problem) -> State:
    """Returns the empty schedule."""
    graph, costs = problem
    ops, devices = len(costs.runtime), len(costs.slowness)
    waiting_for = jnp.diff(graph.predecessors.offsets)
    return State(
        step_of=jnp.full(ops, -1, jnp.int32),
        device=jnp.full(ops, -1, jnp.int32),
        start=jnp.full(ops, -1.0, jnp.float32),
        num_scheduled=jnp.int32(0),
        clock=jnp.where(device_mask(costs), jnp.float32(0), NEVER),
        arrival=jnp.zeros((ops, devices), jnp.float32),
        waiting_for=waiting_for,
        ready=bitset.pack(op_mask(graph) & (waiting_for == 0)),
        work_left=jnp.sum(costs.runtime),
    )


def start_time(state: State, op: Int[Array, ""], device: Int[Array, ""]) -> Float[Array, ""]:
    """Returns when a ready `op` would start on `device` (equation 2, with transfers)."""
    return jnp.maximum(take(state.clock, device), take(state.arrival, op, device))


def step(problem: Problem, state: State, op: Int[Array, ""], device: Int[Array, ""]) -> State:
    """Appends a ready `op` to `device`. A padding op delays nothing."""
    graph, costs = problem
    start = start_time(state, op, device)
    runtime = take(costs.runtime, op)
    finish = start + runtime * take(costs.slowness, device)
    latency, time_per_size = take(costs.latency, device), take(costs.time_per_size, device)

    def release(carry: tuple[Array, Array, Array], block: EdgeBlock) -> tuple[Array, Array, Array]:
        arrival, waiting_for, ready = carry
        successor = jnp.where(block.real, block.neighbour, len(waiting_for))  # dropped if not real
        sent = finish + latency + block.size[:, None] * time_per_size
        arrival = arrival.at[successor].max(sent, wrap_negative_indices=False)
        waiting_for = waiting_for.at[successor].add(-1, wrap_negative_indices=False)
        freed = block.real & (take(waiting_for, block.neighbour) == 0)
        return arrival, waiting_for, bitset.toggle(ready, block.neighbour, freed)

    ready = bitset.toggle(state.ready, op[None], (op < graph.num_ops)[None])
    # Reading `arrival` strictly before updating it lets XLA update it in place.
    finish, arrival = lax.optimization_barrier((finish, state.arrival))
    arrival, waiting_for, ready = fold_edges(
        graph.successors, op, release, (arrival, state.waiting_for, ready)
    )
    return State(
        step_of=state.step_of.at[op].set(state.num_scheduled),
        device=state.device.at[op].set(device),
        start=state.start.at[op].set(start),
        num_scheduled=state.num_scheduled + 1,
        clock=jnp.where(jnp.arange(len(state.clock)) == device, finish, state.clock),
        arrival=arrival,
        waiting_for=waiting_for,
        ready=ready,
        work_left=state.work_left - runtime,
    )


def unstep(problem: Problem, state: State, op: Int[Array, ""]) -> State:
    """Removes an `op` that `backward_mask` allows.

    Arrival times are maxima and cannot be undone, so this replays the other ops. Training only
    scores backward steps and never takes one.
    """
    kept = (state.step_of >= 0) & (jnp.arange(len(state.step_of)) != op)
    order = jnp.argsort(jnp.where(kept, state.step_of, len(kept))).astype(jnp.int32)
    return lax.fori_loop(
        0,
        state.num_scheduled - 1,
        lambda time, partial: step(problem, partial, order[time], state.device[order[time]]),
        reset(problem),
    )


def forward_mask(problem: Problem, state: State) -> Bool[Array, "ops devices"]:
    """Returns the valid actions: any op whose predecessors are scheduled, on any device."""
    return bitset.unpack(state.ready, len(state.device))[:, None] & device_mask(problem.costs)


def backward_mask(problem: Problem, state: State) -> Bool[Array, "ops"]:
    """Returns the ops that can be removed: last on their device, with no successor scheduled."""
    blocked = blocking_step(problem.graph, state.step_of, state.device) < len(state.step_of)
    return op_mask(problem.graph) & (state.step_of >= 0) & ~blocked


def blocking_step(
    graph: PaddedGraph, step_of: Int[Array, "ops"], device: Int[Array, "ops"]
) -> Int[Array, "ops"]:
    """Returns the first step that adds an op which waits for each op, or else `ops`."""
    waits = (edge_matrix(graph) | (device[:, None] == device)) & (step_of > step_of[:, None])
    return jnp.min(jnp.where(waits & op_mask(graph), step_of, len(step_of)), axis=1)


def makespan(problem: Problem, state: State) -> Float[Array, ""]:
    """Returns when the last scheduled op finishes."""
    return jnp.max(jnp.where(device_mask(problem.costs), state.clock, 0))


def speedup(costs: Costs, makespan: Float[Array, "..."]) -> Float[Array, "..."]:
    """Returns U(x), the makespan on the fastest device alone over this one."""
    return jnp.sum(costs.runtime) / jnp.maximum(makespan, 1e-9)
