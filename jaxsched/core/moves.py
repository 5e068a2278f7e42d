"""Proposes a change to a surveyed plan, aimed by the critical path.

From heads and tails, the path through an op after any move or swap can be estimated without
simulating, as in Mastrolilli and Gambardella's job-shop search.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsched.core import cost_rule
from jaxsched.core.cost_rule import NEVER
from jaxsched.core.survey import Survey
from jaxsched.core.tensors import Plan, Problem

OPS_TRIED = 3
_ROUNDING = 1e-5  # relative error that float32 sums may have gathered along a path
_LOOSENESS_POWER = 4  # the slack that still counts as critical is mostly tiny, and at most 1
_CRITICAL_SHARE = 0.4  # of tries that take a critical op, even where others pay tolls
_NOISE = 0.3  # the most that is added to an estimate, in mean runtimes
# Irrational strides, so that the noise repeats along neither steps nor devices.
_STEP_STRIDE, _DEVICE_STRIDE = 0.618, 0.414


class Try(NamedTuple):
    """The uniform random numbers behind trying one op."""

    pick: Float[Array, "*tried"]
    phase: Float[Array, "*tried"]
    noise: Float[Array, "*tried"]
    kind: Float[Array, "*tried"]


class _Steps(NamedTuple):
    """What all tries need to know of each step."""

    number: Int[Array, "steps"]
    on_device: Bool[Array, "steps devices"]
    duration: Float[Array, "steps devices"]
    allowed: Bool[Array, "steps devices"]
    through: Float[Array, "steps"]  # the longest path through the op
    critical: Bool[Array, "steps"]
    own_toll: Float[Array, "steps"]
    extra_toll: Float[Array, "steps devices"]  # if it ran there instead


class _Change(NamedTuple):
    estimate: Float[Array, ""]  # of the change in cost
    source: Int[Array, ""]
    target: Int[Array, ""]
    device: Int[Array, ""]  # to move to; the one past the last means a swap


def reorder(problem: Problem, point: Survey, blend: Float[Array, ""]) -> Plan:
    """Returns the same schedule with its steps in order of time, which frees ops to move."""
    moment = blend * point.head.done - (1 - blend) * point.tail.done
    moment = jnp.where(problem.op_mask, moment, NEVER)
    return Plan(*jax.lax.sort((moment, *point.plan), num_keys=1, is_stable=True)[1:])


def propose(problem: Problem, point: Survey, looseness: Float[Array, ""], tries: Try) -> Plan:
    """Moves or swaps one of a few nearly critical ops, whichever looks best."""
    steps = _describe(problem, point, looseness)
    changes = jax.vmap(lambda one: _best_change(problem, point, steps, one))(tries)
    winner = jnp.argmin(changes.estimate)
    change = jax.tree.map(lambda values: problem.graph.layout.take(values, winner), changes)
    changed = _apply(problem, point.plan, change)
    return jax.tree.map(
        lambda new, old: jnp.where(change.estimate < NEVER / 2, new, old), changed, point.plan
    )


def _describe(problem: Problem, point: Survey, looseness: Float[Array, ""]) -> _Steps:
    plan, head, tail = point.plan, point.head, point.tail
    on_device = plan.device[:, None] == jnp.arange(problem.shape[1])
    through = head.done + tail.done - cost_rule.duration(problem, plan.order, plan.device)
    threshold = jnp.max(head.done) * (1 - _ROUNDING) - looseness**_LOOSENESS_POWER
    tolls = head.toll + tail.toll
    own_toll = jnp.sum(on_device * tolls, axis=1)
    return _Steps(
        number=jnp.arange(len(plan.order), dtype=jnp.int32),
        on_device=on_device,
        duration=cost_rule.duration(problem, plan.order),
        allowed=cost_rule.allowed(problem, plan.order),
        through=through,
        critical=problem.op_mask & (through >= threshold),
        own_toll=own_toll,
        extra_toll=tolls - own_toll[:, None],
    )


def _pick(problem: Problem, steps: _Steps, uniforms: Try) -> Int[Array, ""]:
    """Draws a step. An op off the critical path is worth moving only to save a toll."""
    ranks = jnp.cumsum(jnp.stack([steps.critical, steps.critical | (steps.own_toll > 0)]), axis=1)
    rank = jnp.where(uniforms.kind < _CRITICAL_SHARE, ranks[0], ranks[1])
    step = jnp.sum(rank <= (uniforms.pick * rank[-1]).astype(jnp.int32), dtype=jnp.int32)
    return jnp.minimum(step, problem.num_ops - 1)


def _best_change(problem: Problem, point: Survey, steps: _Steps, uniforms: Try) -> _Change:
    """Draws an op, and weighs moving it to each step and device against swapping it."""
    take, step = problem.graph.layout.take, _pick(problem, steps, uniforms)
    first, last = take(point.head.limit, step), take(point.tail.limit, step)
    within = problem.op_mask & (steps.number > first) & (steps.number < last)
    paths = jnp.column_stack(
        [_moved(problem, point, steps, step), _swapped(problem, point, steps, step)]
    )
    paths = jnp.where(within[:, None], paths, NEVER)
    estimates = jnp.where(
        take(steps.critical, step),
        paths - take(steps.through, step),
        jnp.maximum(paths - jnp.max(point.head.done), 0),
    )
    estimates += _toll_changes(problem, point, steps, step)
    estimates += _noise(problem, uniforms)
    target, device = jnp.divmod(jnp.argmin(estimates).astype(jnp.int32), estimates.shape[1])
    return _Change(jnp.min(estimates), step, target, device)


def _moved(
    problem: Problem, point: Survey, steps: _Steps, step: Int[Array, ""]
) -> Float[Array, "steps devices"]:
    """Returns the path through the op of `step`, if it moved to each step and device."""
    take, head, tail = problem.graph.layout.take, point.head, point.tail
    here, lasts = take(steps.on_device, step), take(steps.duration, step)
    later, stays = (steps.number > step)[:, None], (steps.number == step)[:, None]
    # Moving later puts it behind the op that is there, and moving earlier in front.
    before = jnp.where(later & steps.on_device, head.done[:, None], head.clock)
    after = jnp.where(~later & ~stays & steps.on_device, tail.done[:, None], tail.clock)
    # Its own device gets its time back.
    before, after = before - (later & here) * lasts, after - (~later & here) * lasts
    path = _path(before, take(head.inputs, step), lasts, after, take(tail.inputs, step))
    changes = ~here | (steps.on_device & ~stays)
    return jnp.where(take(steps.allowed, step) & changes, path, NEVER)


def _swapped(
    problem: Problem, point: Survey, steps: _Steps, step: Int[Array, ""]
) -> Float[Array, "steps"]:
    """Returns the longer of the paths through both ops, if that of `step` traded with each."""
    take, head, tail = problem.graph.layout.take, point.head, point.tail
    devices, here = point.plan.device, take(steps.on_device, step)
    before, after = (jnp.sum(steps.on_device * side.clock, axis=1) for side in (head, tail))

    def mine_there(table: Array) -> Array:
        return take(take(table, step), devices)

    def theirs_here(table: Array) -> Array:
        return jnp.sum(here * table, axis=1, dtype=table.dtype)

    tables = head.inputs, steps.duration, tail.inputs
    inputs, lasts, outputs = map(mine_there, tables)
    there = _path(before, inputs, lasts, after, outputs)
    inputs, lasts, outputs = map(theirs_here, tables)
    back = _path(take(before, step), inputs, lasts, take(after, step), outputs)
    tradable = (head.limit < step) & (tail.limit > step) & (devices != take(devices, step))
    tradable &= mine_there(steps.allowed) & theirs_here(steps.allowed)
    return jnp.where(tradable, jnp.maximum(there, back), NEVER)


def _path(before: Array, inputs: Array, duration: Array, after: Array, outputs: Array) -> Array:
    """Head, duration and tail. A tail is a start time with the clock running backwards."""
    return cost_rule.start_time(before, inputs) + duration + cost_rule.start_time(after, outputs)


def _toll_changes(
    problem: Problem, point: Survey, steps: _Steps, step: Int[Array, ""]
) -> Float[Array, "steps devices+1"]:
    take = problem.graph.layout.take
    moved, here = take(steps.extra_toll, step), take(steps.on_device, step)
    swapped = take(moved, point.plan.device) + jnp.sum(here * steps.extra_toll, axis=1)
    return jnp.column_stack([jnp.broadcast_to(moved, problem.shape), swapped])


def _noise(problem: Problem, uniforms: Try) -> Float[Array, "steps devices+1"]:
    """A fixed pattern at a random phase is noise enough to break ties, and far cheaper."""
    steps, devices = (jnp.arange(count) for count in problem.shape)
    phase = uniforms.phase + steps[:, None] * (_STEP_STRIDE + uniforms.noise)
    phase += jnp.append(devices, -1) * _DEVICE_STRIDE
    return _NOISE * uniforms.noise * (phase - jnp.floor(phase))


def _apply(problem: Problem, plan: Plan, change: _Change) -> Plan:
    take, source, target = problem.graph.layout.take, change.source, change.target
    steps = jnp.arange(len(plan.order), dtype=jnp.int32)
    pulled, pushed = (steps >= source) & (steps < target), (steps <= source) & (steps > target)

    def moved(values: Int[Array, "steps"], value: Int[Array, ""]) -> Int[Array, "steps"]:
        rest = jnp.select([pulled, pushed], [jnp.roll(values, -1), jnp.roll(values, 1)], values)
        return jnp.where(steps == target, value, rest)

    op, other = take(plan.order, source), take(plan.order, target)
    swapped = jnp.where(steps == target, op, jnp.where(steps == source, other, plan.order))
    is_swap = change.device == problem.shape[1]
    return Plan(
        order=jnp.where(is_swap, swapped, moved(plan.order, op)),
        device=jnp.where(is_swap, plan.device, moved(plan.device, change.device)),
    )
