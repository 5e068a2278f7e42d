"""Builds a batch of orders by a greedy rule, each with settings of its own.

A device takes the action with the least `start + bias`. The last axis of every array is the batch.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsched.runtime.kernels import Kernel

FORWARD, INPUT, WEIGHT, WHOLE = range(4)  # as `order.KINDS`
# Devices whose choices lie within this many mean action times act in the same step.
_HORIZON = 0.5
_ROUNDING = 1e-6  # of the room, which is 1


class Rule(NamedTuple):
    """The settings."""

    bias: Float[Array, "3 stages microbatches lanes"]  # of a forward, a backward and a `W`
    is_split: Bool[Array, "stages microbatches lanes"]  # unless only a whole backward fits
    in_flight: Float[Array, "stages lanes"]  # the most microbatches between forward and backward


class Prices(NamedTuple):
    """`layers.StageCosts`, in mean action times and in shares of the room that each device has."""

    time: Float[Array, "4 stages lanes"]
    memory: Float[Array, "4 stages lanes"]
    delay: Float[Array, "4 stages lanes"]


class Built(NamedTuple):
    """The orders. One that cannot finish has infinite clocks."""

    clock: Float[Array, "devices lanes"]
    moves: Int[Array, "devices moves lanes"]  # each is 4 * lap + kind; the rest is -1


class _Progress(NamedTuple):
    forwards: Int[Array, "stages lanes"]
    backwards: Int[Array, "stages lanes"]  # whole ones, and input gradients
    pending: Int[Array, "stages lanes"]  # weight gradients
    arrival: Float[Array, "2 stages microbatches lanes"]  # of an activation, and of a gradient
    length: Int[Array, "devices lanes"]
    built: Built
    has_moved: Bool[Array, ""]


class _Places(NamedTuple):
    grid: Int[Array, "laps devices"]  # of stages
    home: Int[Array, "stages"]
    lap: Int[Array, "stages"]


@Kernel
def build(grid: Int[Array, "laps devices"], prices: Prices, rule: Rule) -> tuple[Array, Array]:
    """Returns the fields of `Built`. `grid` holds each device's stages, from first to last."""
    (laps, devices), (stages, microbatches, lanes) = grid.shape, rule.is_split.shape
    lap, home = jnp.divmod(jnp.argsort(grid.ravel()), devices)
    none, places = jnp.zeros((stages, lanes), jnp.int32), _Places(grid, home, lap)
    moves = jnp.full((devices, 3 * laps * microbatches, lanes), -1, jnp.int8)
    arrival, built = jnp.zeros((2, *rule.is_split.shape)), Built(jnp.zeros((devices, lanes)), moves)
    start = _Progress(none, none, none, arrival, none[:devices], built, jnp.array(True))
    end = lax.while_loop(lambda s: s.has_moved, lambda s: _step(places, prices, rule, s), start)
    is_done = (end.backwards == microbatches).all(axis=0)
    return jnp.where(is_done, end.built.clock, jnp.inf), end.built.moves


def _step(places: _Places, prices: Prices, rule: Rule, state: _Progress) -> _Progress:
    grid, home, lap = places
    microbatch = jnp.stack([state.forwards, state.backwards, state.backwards - state.pending])
    can_run, is_split = _allowed(places, prices, rule, state)
    clock = state.built.clock[home]
    start = jnp.stack([*jnp.maximum(clock, _at(state.arrival, microbatch[:2])), clock])
    urgency = jnp.where(can_run, start + _at(rule.bias, microbatch), jnp.inf)

    # Each stage's most urgent action, and then each device's.
    least, kind = _least(urgency)
    best, best_lap = _least(least[grid])
    acts = (best <= best.min(axis=0) + _HORIZON) & jnp.isfinite(best)
    chosen = jnp.where(acts, best_lap, -1)[home] == lap[:, None]
    start, microbatch = _of(kind, start), _of(kind, microbatch)
    kind = jnp.where((kind == INPUT) & ~is_split, WHOLE, kind)
    finish = start + _of(kind, prices.time)

    def by_device(values: Array) -> Array:
        return jnp.where(chosen, values, 0)[grid].sum(axis=0)

    def did(*kinds: int) -> Int[Array, "stages lanes"]:
        return sum(chosen & (kind == one) for one in kinds)  # type: ignore[return-value]

    lanes, nowhere = jnp.arange(kind.shape[1]), len(home)
    is_back, numbers = kind != FORWARD, jnp.arange(len(home))[:, None]
    receiver = jnp.where(kind == WEIGHT, nowhere, (numbers + 1 - 2 * is_back) % (nowhere + 1))
    target = (
        by_device(is_back),
        jnp.where(acts, by_device(receiver), nowhere),
        by_device(microbatch),
    )
    arrives = by_device(finish + _of(kind, prices.delay))
    move = jnp.where(acts, by_device(4 * lap[:, None] + kind), -1).astype(jnp.int8)
    moves = state.built.moves.at[jnp.arange(len(best))[:, None], state.length, lanes].set(move)
    return _Progress(
        forwards=state.forwards + did(FORWARD),
        backwards=state.backwards + did(INPUT, WHOLE),
        pending=state.pending + did(INPUT) - did(WEIGHT),
        arrival=state.arrival.at[*target, lanes].set(arrives, mode="drop"),
        length=state.length + acts,
        built=Built(jnp.maximum(state.built.clock, by_device(finish)), moves),
        has_moved=acts.any(),
    )


def _allowed(
    places: _Places, prices: Prices, rule: Rule, state: _Progress
) -> tuple[Bool[Array, "3 stages lanes"], Bool[Array, "stages lanes"]]:
    """Returns which actions can run, and whether a backward would be split.

    A forward leaves room for one microbatch in each later stage of its device that holds none. The
    oldest microbatch can then always go on, so no order deadlocks.
    """
    (grid, home, lap), taken = places, prices.memory[FORWARD]
    live = state.forwards - state.backwards
    held = live * taken - state.pending * prices.memory[WEIGHT]
    free = (1 + _ROUNDING - held[grid].sum(axis=0))[home]
    is_later = (jnp.arange(len(grid))[:, None] > lap)[..., None]
    reserve = jnp.sum(jnp.where(live == 0, taken, 0)[grid[:, home]], axis=0, where=is_later)
    offered = jnp.pad(state.forwards[:-1], ((1, 0), (0, 0)), constant_values=rule.bias.shape[2])
    returned = jnp.concatenate([state.backwards[1:], state.forwards[-1:]])
    has_room = (live < jnp.maximum(rule.in_flight, 1)) & (taken + reserve <= free)
    can_run = [has_room & (state.forwards < offered), state.backwards < returned, state.pending > 0]
    return jnp.stack(can_run), _at(rule.is_split, state.backwards) & (prices.memory[INPUT] <= free)


def _least(values: Float[Array, "options ..."]) -> tuple[Float[Array, "..."], Int[Array, "..."]]:
    """Returns the least and its place. On a CPU, `argmin` would take a third of the whole step."""
    least, places = values.min(axis=0), lax.broadcasted_iota(jnp.int32, values.shape, 0)
    return least, jnp.where(values == least, places, len(values) - 1).min(axis=0)


def _at(table: Array, microbatch: Int[Array, "... stages lanes"]) -> Array:
    """A flat index spares XLA a transposed copy of the table at every step."""
    *_, count, lanes = table.shape
    row, lane = jnp.divmod(jnp.arange(microbatch.size).reshape(microbatch.shape), lanes)
    index = (row * count + jnp.minimum(microbatch, count - 1)) * lanes + lane
    return table.ravel().at[index].get(mode="promise_in_bounds")


def _of(kind: Int[Array, "stages lanes"], by_kind: Array) -> Array:
    return lax.select_n(kind, *by_kind)
