"""Proposes a random change to a window of a plan. It respects the edges and the pins."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsched.env import cost_rule
from jaxsched.env.tensors import Plan, Problem
from jaxsched.samplers.local_search.relatives import Kinship, Relatives

# The shares of the kinds of move, for an op that has a choice of devices. The rest reinsert it.
_CHAIN, _TRADE, _SWAP = 0.3, 0.15, 0.15
_STAY = 0.2  # of all moves, which keep the op on its device
_JOIN = 0.7  # of the others, which take it to a neighbour's device if it has one elsewhere
_LONGEST_ROW = 32


class Dice(NamedTuple):
    """The uniform random numbers behind one move."""

    step: Float[Array, "*moves"]
    kind: Float[Array, "*moves"]
    joins: Float[Array, "*moves"]
    device: Float[Array, "*moves"]
    target: Float[Array, "*moves"]
    acceptance: Float[Array, "*moves"]


class _Subject(NamedTuple):
    """The op to move, and how it stands to each step of the window."""

    step: Int[Array, ""]
    op: Int[Array, ""]
    device: Int[Array, ""]
    kinship: Int[Array, "window"]
    free: Bool[Array, "window"]  # the steps that it can go to without passing a relative


def propose(
    problem: Problem, relatives: Relatives, window: Plan, count: Int[Array, ""], dice: Dice
) -> tuple[Plan, Bool[Array, ""]]:
    """Changes the first `count` steps of `window`. Also returns whether it found any change."""
    subject = _subject(problem, relatives, window, count, (dice.step * count).astype(jnp.int32))
    device = _other_device(problem, window, subject, dice)
    is_group = (device != subject.device) & (dice.kind < _CHAIN + _TRADE)
    is_swap = ~is_group & (dice.kind < _CHAIN + _TRADE + _SWAP) & (device != subject.device)
    device = jnp.where(dice.kind > 1 - _STAY, subject.device, device)
    regrouped = _regroup(problem, window, count, subject, device, dice)
    shifted = _shift(problem, relatives, window, count, subject, device, is_swap, dice)
    changed = Plan(
        jnp.where(is_group, window.order, shifted.order),
        jnp.where(is_group, regrouped, shifted.device),
    )
    differences = (changed.order ^ window.order) | (changed.device ^ window.device)
    return changed, _highest(differences) > 0


def _subject(
    problem: Problem,
    relatives: Relatives,
    window: Plan,
    count: Int[Array, ""],
    step: Int[Array, ""],
) -> _Subject:
    take, steps = problem.graph.layout.take, _numbers(window.order)
    step = jnp.minimum(step, count - 1)
    op = take(window.order, step)
    kinship = take(
        relatives.kinship, take(relatives.place, op), take(relatives.place, window.order)
    )
    is_relative = kinship != Kinship.NONE
    first = _highest(jnp.where(is_relative & (steps < step), steps, -1))
    last = -_highest(-jnp.where(is_relative & (steps > step), steps, count))
    return _Subject(step, op, take(window.device, step), kinship, (steps > first) & (steps < last))


def _other_device(problem: Problem, window: Plan, subject: _Subject, dice: Dice) -> Int[Array, ""]:
    """Returns another device that can run the op, or else its own."""
    take, allowed = problem.graph.layout.take, cost_rule.allowed(problem, subject.op)
    anywhere = _any_of(allowed & (_numbers(allowed) != subject.device), dice.device, subject.device)
    apart = (subject.kinship == Kinship.EDGE) & (window.device != subject.device)
    beside = take(window.device, _any_of(apart, dice.device, subject.step))
    joins = (dice.joins < _JOIN) & (beside != subject.device) & take(allowed, beside)
    return jnp.where(joins, beside, anywhere)


def _regroup(
    problem: Problem,
    window: Plan,
    count: Int[Array, ""],
    subject: _Subject,
    device: Int[Array, ""],
    dice: Dice,
) -> Int[Array, "window"]:
    """Over a span of steps, moves the op's chain to `device`, or trades the two devices' ops.

    Where transfers are dear, one op that moves alone pays for two of them.
    """
    steps, signed = _numbers(window.order), 2 * dice.target - 1
    ahead = (steps - subject.step) * jnp.where(signed < 0, -1, 1)
    span = (ahead >= 0) & (ahead <= 1 + jnp.square(signed) * count) & (steps < count)
    is_trade = dice.kind >= _CHAIN
    leaves = (window.device == subject.device) & (is_trade | (subject.kinship != Kinship.NONE))
    comes = is_trade & (window.device == device)
    moved = jnp.where(leaves, device, jnp.where(comes, subject.device, window.device))
    return jnp.where(span & cost_rule.can_run(problem, window.order, moved), moved, window.device)


def _shift(
    problem: Problem,
    relatives: Relatives,
    window: Plan,
    count: Int[Array, ""],
    subject: _Subject,
    device: Int[Array, ""],
    is_swap: Bool[Array, ""],
    dice: Dice,
) -> Plan:
    """Puts the op next to one of the ops on `device`, or lets the two trade places."""
    take, steps, source = problem.graph.layout.take, _numbers(window.order), subject.step
    # Only passing an op of that device changes the schedule.
    stops = subject.free & ((window.device == device) != (steps == source))
    target = _any_of(stops, dice.target, source)
    other = _subject(problem, relatives, window, count, target)
    is_swap &= take(other.free, source) & cost_rule.can_run(problem, other.op, subject.device)
    is_swap &= target != source
    pulled, pushed = (steps >= source) & (steps < target), (steps <= source) & (steps > target)

    def rearranged(values: Int[Array, "window"], own: Array, theirs: Array) -> Int[Array, "window"]:
        slid = jnp.where(
            pulled, jnp.roll(values, -1), jnp.where(pushed, jnp.roll(values, 1), values)
        )
        rest = jnp.where(is_swap, jnp.where(steps == source, theirs, values), slid)
        return jnp.where(steps == target, own, rest)

    return Plan(
        rearranged(window.order, subject.op, other.op),
        rearranged(window.device, device, subject.device),
    )


def _any_of(mask: Bool[Array, "n"], uniform: Float[Array, ""], default: Array) -> Int[Array, ""]:
    """Returns the index of a random true entry: the one with the highest hash. It needs no scan."""
    index, seed = _numbers(mask), (uniform * 2**23).astype(jnp.int32)
    mixed = (seed * 2 + 1) * (index * 40503 + seed) * -1640531535  # Knuth's multiplier
    best = _highest(jnp.where(mask, mixed & 0x7FFFFF00 | index, -1))
    return jnp.where(best < 0, default, best & 0xFF)


def _highest(values: Int[Array, "n"]) -> Int[Array, ""]:
    """`jnp.max`. On a CPU, XLA splits the reduction of a row longer than 32 in a slow way."""
    while len(values) > _LONGEST_ROW:
        half = (len(values) + 1) // 2
        values = jnp.maximum(values[:half], values[-half:])
    return jnp.max(values)


def _numbers(like: Array) -> Int[Array, "n"]:
    return jnp.arange(len(like), dtype=jnp.int32)
