"""HEFT takes the ready op of highest rank, and puts it in the gap where it finishes first.

Topcuoglu, Hariri and Wu (2002).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsched.env import cost_rule, environment, levels, memory
from jaxsched.env.cost_rule import NEVER
from jaxsched.env.environment import State
from jaxsched.env.layouts.interface import ALL
from jaxsched.env.tensors import Costs, Plan, Problem
from jaxsched.samplers.heuristics import priorities
from jaxsched.samplers.heuristics.priorities import TIE, Preferences, argmax
from jaxsched.samplers.interface import Job, Pool, Request


def sample(job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler`, with one schedule per variant."""
    return priorities.run(rule, "heft", job, variants, request._replace(samples=1))


def rule(problem: Problem, noise: Preferences) -> tuple[Plan, Float[Array, "samples"]]:
    """Implements `priorities.Rule`. The upward rank uses each op's mean time on the devices."""
    mean = jnp.mean(cost_rule.duration(problem), axis=1, where=cost_rule.allowed(problem))
    averaged = Problem(problem.graph, problem.costs._replace(runtime=mean))
    rank = levels.downstream(averaged).path_with_transfers
    return jax.vmap(_heft, (None, 0))(problem, rank + noise.priority)


class _Gaps(NamedTuple):
    """Gap `i` is the idle time just before op `i`. The last ones follow each device's last op."""

    device: Int[Array, "ops+devices"]
    opens: Float[Array, "ops+devices"]
    closes: Float[Array, "ops+devices"]


def _heft(problem: Problem, rank: Float[Array, "ops"]) -> tuple[Plan, Float[Array, ""]]:
    layout, (ops, devices) = problem.graph.layout, problem.shape
    empty = environment.reset(problem)
    gaps = _Gaps(
        device=jnp.concatenate([jnp.zeros(ops, jnp.int32), jnp.arange(devices, dtype=jnp.int32)]),
        opens=jnp.concatenate([jnp.full(ops, NEVER), empty.clock]),
        closes=jnp.concatenate([jnp.zeros(ops), jnp.full(devices, NEVER)]),
    )

    def place(time: Int[Array, ""], carry: tuple[State, _Gaps]) -> tuple[State, _Gaps]:
        ready = environment.offered_ops(problem, carry[0])
        op = jnp.where(time < problem.num_ops, argmax(jnp.where(ready, rank, -NEVER)), time)
        return _insert(problem, *carry, op)

    state, _ = lax.fori_loop(0, layout.turns(problem.num_ops, ops), place, (empty, gaps))
    device, numbers = problem.op_mask * state.device, jnp.arange(ops, dtype=jnp.int32)
    inputs = jax.tree.map(lambda table: layout.take_pairs(table, numbers, device), state.inputs)
    start = state.start
    finish = cost_rule.span(problem, start, inputs._replace(arrival=start), ALL, device).finish
    # By midpoint, so that an op which takes no time precedes one that starts with it.
    midpoint = jnp.where(problem.op_mask, start + finish, NEVER)
    order = jnp.lexsort((state.step_of, midpoint)).astype(jnp.int32)
    plan = Plan(order, layout.take(device, order))
    # Filling a gap changes a device's order, and with it the running sum of its memory.
    return plan, memory.marked(jnp.max(problem.op_mask * finish), memory.overflow(problem, plan))


def _insert(problem: Problem, state: State, gaps: _Gaps, op: Int[Array, ""]) -> tuple[State, _Gaps]:
    """Schedules `op` in the first of the gaps where it finishes soonest, which splits that gap."""
    take, put = problem.graph.layout.take, problem.graph.layout.put
    options = environment.placements(problem, state, op)
    inputs = options.inputs._replace(
        arrival=jnp.where(options.allowed, options.inputs.arrival, NEVER)
    )
    inputs = jax.tree.map(lambda by_device: take(by_device, gaps.device), inputs)
    starts, finishes = cost_rule.span(problem, gaps.opens, inputs, op, gaps.device)
    finishes = jnp.where(finishes <= gaps.closes * TIE, finishes, NEVER)
    if problem.graph.memory is not None:
        # An op that takes memory early could overfill a device that frees some later.
        takes = take(problem.graph.memory.amount, op).sum() > 0
        is_inner = jnp.arange(len(finishes)) < problem.shape[0]
        unsafe = takes & is_inner & take(memory.frees(problem), gaps.device)
        finishes = jnp.where(unsafe, NEVER, finishes)
    gap = argmax(finishes <= jnp.min(finishes) * TIE)
    device, start, finish = (take(values, gap) for values in (gaps.device, starts, finishes))
    # The environment only appends, so it is told that the device is free from the gap's start.
    state = dataclasses.replace(state, clock=jnp.full_like(state.clock, start))
    return environment.step(problem, state, op, device), _Gaps(
        device=put(gaps.device, op, device),
        opens=put(put(gaps.opens, op, take(gaps.opens, gap)), gap, finish),
        closes=put(gaps.closes, op, start),
    )
