"""The two classic list schedulers, for a batch of priorities."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsched.env import cost_rule, environment, memory
from jaxsched.env.construction import Action, construct
from jaxsched.env.cost_rule import NEVER
from jaxsched.env.environment import State
from jaxsched.env.tensors import Plan, Problem

_TIE = 1 + 1e-6  # times this close are ties that float32 has blurred


class Preferences(NamedTuple):
    """What decides a list schedule."""

    priority: Float[Array, "*samples ops"]
    # Among the devices where it would finish first, an op takes the next from this one on.
    first_choice: Int[Array, "*samples ops"]
    # How long a device may idle for an op of higher priority, in mean runtimes.
    patience: Float[Array, "*samples"]


def list_schedule(problem: Problem, batch: Preferences) -> tuple[Plan, Float[Array, "samples"]]:
    """Of the ops that can start soonest, give or take its patience, runs the most urgent."""
    devices = jnp.arange(problem.shape[1], dtype=jnp.int32)

    def choose(state: State, preferences: Preferences) -> Action:
        ready = environment.offered_ops(problem, state)
        soonest = jnp.where(ready, environment.placements(problem, state).start.min(axis=1), NEVER)
        is_soon = soonest <= jnp.min(soonest) * _TIE + preferences.patience
        op = _argmax(jnp.where(is_soon, preferences.priority, -NEVER))
        finish = environment.placements(problem, state, op).finish
        first_choice = problem.graph.layout.take(preferences.first_choice, op)
        turn = (devices - first_choice) % problem.costs.num_devices
        return Action(op, _argmax(-jnp.where(finish <= jnp.min(finish) * _TIE, turn, len(devices))))

    built = construct(problem, choose, by_schedule=batch)
    return Plan(built.op, built.device), built.makespan


def heft(
    problem: Problem, rank: Float[Array, "samples ops"]
) -> tuple[Plan, Float[Array, "samples"]]:
    """Takes the ready op of highest rank, and puts it in the gap where it finishes first.

    Topcuoglu, Hariri and Wu (2002).
    """
    return jax.vmap(lambda one: _heft(problem, one))(rank)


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
        op = jnp.where(time < problem.num_ops, _argmax(jnp.where(ready, rank, -NEVER)), time)
        return _insert(problem, *carry, op)

    state, _ = lax.fori_loop(0, layout.turns(problem.num_ops, ops), place, (empty, gaps))
    device = problem.op_mask * state.device
    finish = state.start + cost_rule.duration(problem, device=device)
    # By midpoint, so that an op which takes no time precedes one that starts with it.
    midpoint = jnp.where(problem.op_mask, state.start + finish, NEVER)
    order = jnp.lexsort((state.step_of, midpoint)).astype(jnp.int32)
    plan = Plan(order, layout.take(device, order))
    # Filling a gap changes a device's order, and with it the running sum of its memory.
    return plan, memory.marked(jnp.max(problem.op_mask * finish), memory.overflow(problem, plan))


def _insert(problem: Problem, state: State, gaps: _Gaps, op: Int[Array, ""]) -> tuple[State, _Gaps]:
    """Schedules `op` in the first of the gaps where it finishes soonest, which splits that gap."""
    take, put = problem.graph.layout.take, problem.graph.layout.put
    options = environment.placements(problem, state, op)
    arrival = jnp.where(options.allowed, options.arrival, NEVER)
    starts = cost_rule.start_time(gaps.opens, take(arrival, gaps.device))
    finishes = starts + cost_rule.duration(problem, op, gaps.device)
    finishes = jnp.where(finishes <= gaps.closes * _TIE, finishes, NEVER)
    if problem.graph.memory is not None:
        # An op that takes memory early could overfill a device that frees some later.
        takes = take(problem.graph.memory.amount, op).sum() > 0
        is_inner = jnp.arange(len(finishes)) < problem.shape[0]
        unsafe = takes & is_inner & take(memory.frees(problem), gaps.device)
        finishes = jnp.where(unsafe, NEVER, finishes)
    gap = _argmax(finishes <= jnp.min(finishes) * _TIE)
    device, start, finish = (take(values, gap) for values in (gaps.device, starts, finishes))
    # The environment only appends, so it is told that the device is free from the gap's start.
    state = dataclasses.replace(state, clock=jnp.full_like(state.clock, start))
    return environment.step(problem, state, op, device), _Gaps(
        device=put(gaps.device, op, device),
        opens=put(put(gaps.opens, op, take(gaps.opens, gap)), gap, finish),
        closes=put(gaps.closes, op, start),
    )


def _argmax(values: Array) -> Int[Array, ""]:
    return jnp.argmax(values).astype(jnp.int32)
