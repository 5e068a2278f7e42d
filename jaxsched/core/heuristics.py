"""The two classic list schedulers, for one set of priorities each."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsched.core import environment
from jaxsched.core.environment import NEVER
from jaxsched.core.indexing import batch_max, scan_ops, take
from jaxsched.core.padding import Problem
from jaxsched.core.simulator import Plan

# Times this close are ties that float32 has blurred.
_TIE = 1 + 1e-6


def list_schedule(
    problem: Problem, priority: Float[Array, "ops"], first_choice: Int[Array, "ops"]
) -> tuple[Plan, Float[Array, ""]]:
    """Never idles: of the ops that can start soonest, runs the one with the highest priority.

    Among the devices where it would finish first, an op takes the next from its `first_choice`.
    """
    graph, costs = problem
    devices = jnp.arange(len(costs.slowness), dtype=jnp.int32)

    def advance(state: environment.State, time: Int[Array, ""]) -> tuple[environment.State, Plan]:
        ready = environment.forward_mask(problem, state)[:, 0]
        soonest = jnp.where(ready, jnp.min(jnp.maximum(state.arrival, state.clock), axis=1), NEVER)
        op = jnp.argmax(jnp.where(soonest <= jnp.min(soonest) * _TIE, priority, -NEVER))
        op = op.astype(jnp.int32)
        start = jnp.maximum(take(state.arrival, op), state.clock)
        finish = start + take(costs.runtime, op) * costs.slowness
        turn = (devices - take(first_choice, op)) % costs.num_devices
        device = jnp.argmin(jnp.where(finish <= jnp.min(finish) * _TIE, turn, len(devices)))
        device = device.astype(jnp.int32)
        return environment.step(problem, state, op, device), Plan(op, device)

    state, plan = scan_ops(advance, environment.reset(problem), graph.num_ops, len(priority))
    order = jnp.where(
        environment.op_mask(graph), plan.order, jnp.arange(len(priority), dtype=jnp.int32)
    )
    return Plan(order, plan.device), environment.makespan(problem, state)


def heft(problem: Problem, rank: Float[Array, "ops"]) -> tuple[Plan, Float[Array, ""]]:
    """Takes the ready op of highest rank, and puts it in the gap where it finishes first.

    Topcuoglu, Hariri and Wu (2002).
    """
    graph, costs = problem
    ops, devices = len(rank), jnp.arange(len(costs.slowness), dtype=jnp.int32)
    # Slot `i` is the idle time just before op `i`; the last slots follow each device's last op.
    gap_device = jnp.concatenate([jnp.zeros(ops, jnp.int32), devices])
    opens = jnp.concatenate([jnp.full(ops, NEVER), environment.reset(problem).clock])
    closes = jnp.concatenate([jnp.zeros(ops), jnp.full(len(devices), jnp.inf)])

    def place(_: Int[Array, ""], carry: tuple) -> tuple:
        state, gap_device, opens, closes = carry
        ready = environment.forward_mask(problem, state)[:, 0]
        op = jnp.argmax(jnp.where(ready, rank, -NEVER)).astype(jnp.int32)
        start = jnp.maximum(opens, take(state.arrival, op, gap_device))
        finish = start + take(costs.runtime, op) * take(costs.slowness, gap_device)
        finish = jnp.where(finish <= closes * _TIE, finish, NEVER)
        gap = jnp.argmax(finish <= jnp.min(finish) * _TIE)
        device, start, finish = gap_device[gap], start[gap], finish[gap]
        state = state._replace(clock=jnp.full_like(state.clock, start))
        return (
            environment.step(problem, state, op, device),
            gap_device.at[op].set(device),
            opens.at[op].set(opens[gap]).at[gap].set(finish),
            closes.at[op].set(start),
        )

    initial = environment.reset(problem), gap_device, opens, closes
    state, *_ = lax.fori_loop(0, batch_max(graph.num_ops), place, initial)
    real, device = environment.op_mask(graph), jnp.maximum(state.device, 0)
    finish = state.start + costs.runtime * take(costs.slowness, device)
    # By midpoint, so that an op which takes no time precedes one that starts with it.
    order = jnp.lexsort((state.step_of, jnp.where(real, state.start + finish, NEVER))).astype(
        jnp.int32
    )
    return Plan(order, take(device, order)), jnp.max(finish)
