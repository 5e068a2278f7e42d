"""Builds orders by a greedy rule, each with settings of its own.

Of all the actions that can run, the one with the least `start + bias` is taken.
"""

import concurrent.futures
import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsched.pipelines.costs import FORWARD, INPUT, WEIGHT, WHOLE
from jaxsched.runtime import host

_ROUNDING = 1e-12  # of the room, which is 1


class Rule(NamedTuple):
    """The settings."""

    bias: Float[np.ndarray, "batch 3 stages microbatches"]  # of a forward, a backward and a `W`
    is_split: Bool[np.ndarray, "batch stages microbatches"]  # unless only a whole backward fits
    in_flight: Float[np.ndarray, "batch stages"]  # the most between forward and backward


class Prices(NamedTuple):
    """`StageCosts`, in mean action times and in shares of the room that each device has."""

    time: Float[np.ndarray, "batch kinds stages"]
    memory: Float[np.ndarray, "batch kinds stages"]
    delay: Float[np.ndarray, "batch kinds stages"]


class Built(NamedTuple):
    """The orders. One that cannot finish has infinite clocks."""

    clock: Float[np.ndarray, "batch devices"]
    moves: Int[np.ndarray, "batch devices moves"]  # each is 4 * lap + kind; the rest is -1


def build(grid: Int[np.ndarray, "laps devices"], prices: Prices, rule: Rule) -> Built:
    """Returns an order for each rule. `grid` holds each device's stages, from first to last."""
    (laps, devices), (batch, stages, microbatches) = grid.shape, rule.is_split.shape
    built = Built(
        np.zeros((batch, devices)), np.full((batch, devices, 3 * laps * microbatches), -1, np.int32)
    )
    home = np.argsort(grid.ravel()) % devices
    kinds = np.int64, np.int64, float, float, float, np.float32, bool, float
    given: Any = list(map(np.ascontiguousarray, (grid, home, *prices, *rule), kinds))
    done = np.zeros((batch, 3, stages), np.int64)
    given += *built, done, np.zeros((2, stages, microbatches)), np.zeros((5, devices))
    _build(*given)
    built.clock[(done[:, INPUT] < microbatches).any(axis=1)] = np.inf
    return built


@functools.cache
def compiling() -> concurrent.futures.Future:
    """Starts to compile in a thread, once, so that a time limit need not wait for it."""
    ones = np.ones((1, 4, 1))
    rule = Rule(np.zeros((1, 3, 1, 1)), np.zeros((1, 1, 1), bool), ones[:, 0])
    pool = concurrent.futures.ThreadPoolExecutor(1)
    return pool.submit(build, np.zeros((1, 1), int), Prices(ones, ones, ones), rule)


@host.compiled
def _build(
    grid: Int[np.ndarray, "laps devices"],
    home: Int[np.ndarray, "stages"],
    time: Float[np.ndarray, "batch kinds stages"],
    memory: Float[np.ndarray, "batch kinds stages"],
    delay: Float[np.ndarray, "batch kinds stages"],
    bias: Float[np.ndarray, "batch 3 stages microbatches"],
    is_split: Bool[np.ndarray, "batch stages microbatches"],
    in_flight: Float[np.ndarray, "batch stages"],
    clock: Float[np.ndarray, "batch devices"],
    moves: Int[np.ndarray, "batch devices moves"],
    done: Int[np.ndarray, "batch 3 stages"],  # forwards, backwards and weight gradients
    arrival: Float[np.ndarray, "2 stages microbatches"],  # of an activation, and of a gradient
    scratch: Float[np.ndarray, "5 devices"],
) -> None:
    """Fills in `clock`, `moves` and `done`.

    A forward leaves room for one microbatch in each later stage of its device that holds none. The
    oldest microbatch can then always go on, so no order deadlocks.
    """
    (laps, devices), (batch, stages, microbatches) = grid.shape, is_split.shape
    urgency, start, choice, used, length = (
        scratch[0],
        scratch[1],
        scratch[2],
        scratch[3],
        scratch[4],
    )

    def choose(row: int, device: int) -> None:
        """Notes the device's most urgent action."""
        urgency[device], needed = np.inf, used[device]
        for lap in range(laps - 1, -1, -1):
            stage = grid[lap, device]
            forwards, backwards = done[row, FORWARD, stage], done[row, INPUT, stage]
            live, taken = forwards - backwards, memory[row, FORWARD, stage]
            for kind in range(3):
                if kind == FORWARD:
                    ready = done[row, FORWARD, stage - 1] if stage else microbatches
                    if live >= max(in_flight[row, stage], 1.0) or needed + taken > 1 + _ROUNDING:
                        continue
                elif kind == INPUT:
                    ready = done[row, INPUT, stage + 1] if stage + 1 < stages else forwards
                else:
                    ready = backwards
                microbatch, begins = done[row, kind, stage], clock[row, device]
                if microbatch < ready:
                    if kind != WEIGHT:
                        begins = max(begins, arrival[kind, stage, microbatch])
                    own = begins + bias[row, kind, stage, microbatch]
                    if own <= urgency[device]:
                        urgency[device], start[device], choice[device] = own, begins, 4 * lap + kind
            needed += taken * (live == 0)

    for row in range(batch):
        for device in range(devices):
            used[device] = length[device] = 0
            choose(row, device)
        while True:
            device = 0
            for other in range(1, devices):
                if urgency[other] < urgency[device]:
                    device = other
            if urgency[device] == np.inf:
                break
            lap, kind = int(choice[device]) // 4, int(choice[device]) % 4
            stage = grid[lap, device]
            microbatch, receiver = (
                done[row, kind, stage],
                stage + 1 if kind == FORWARD else stage - 1,
            )
            done[row, kind, stage] += 1
            if kind == INPUT and (
                not is_split[row, stage, microbatch]
                or used[device] + memory[row, INPUT, stage] > 1 + _ROUNDING
            ):
                kind = WHOLE
                done[row, WEIGHT, stage] += 1
            clock[row, device] = start[device] + time[row, kind, stage]
            used[device] += memory[row, kind, stage]
            moves[row, device, int(length[device])] = 4 * lap + kind
            length[device] += 1
            if kind != WEIGHT and 0 <= receiver < stages:
                arrives = clock[row, device] + delay[row, kind, stage]
                arrival[min(kind, INPUT), receiver, microbatch] = arrives
                choose(row, home[receiver])
            choose(row, device)
