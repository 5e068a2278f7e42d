"""Where to cut the layers into stages, and which to recompute, by hill climbing."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsched.pipelines import plan
from jaxsched.pipelines.costs import FORWARD, WHOLE, Cuts
from jaxsched.pipelines.planning.placement import Placement
from jaxsched.pipelines.replay import Replay

_NEIGHBOURS, _PATIENCE, _MOST_ROUNDS = 128, 4, 200
_MOST_REPLAYED = 2e7  # actions, in tuning the cuts for one order
_SPREAD = 1e-3  # the weight of all devices beside that of the worst, which leads across plateaus


class Score(NamedTuple):
    """Less is better, and any excess is worse than any cost."""

    excess: Float[np.ndarray, "batch"]  # of memory
    cost: Float[np.ndarray, "batch"]


def even(placement: Placement) -> Cuts:
    """Returns stages of evenly many layers."""
    return Cuts.single(plan.even_counts(len(placement.layers.rows), len(placement.homes)))


def with_recomputation(placement: Placement, cuts: Cuts) -> Cuts:
    """Returns `cuts`, and each again with all that may be recomputed, but for the last layer."""
    if not placement.recomputable.any():
        return cuts
    every = np.tile(placement.recomputable, (len(cuts.counts), 1))
    every[:, -1] = False
    return Cuts.join([cuts, Cuts(cuts.counts, every)])


def balanced(
    placement: Placement, starts: Cuts, depth: float, rng: np.random.Generator, deadline: float
) -> Cuts:
    """Returns cuts that share the work evenly, with room for `depth` times 1F1B's microbatches."""
    stages, devices = len(placement.homes), len(placement.machine.speeds)
    in_flight = np.clip(
        depth * np.arange(stages, 0, -1) * devices / stages, 1, placement.microbatches
    )

    def score(cuts: Cuts) -> Score:
        costs = placement.costs(cuts)
        unevenness = _SPREAD * worst(costs.time[:, FORWARD] + costs.time[:, WHOLE])
        excess = placement.excess(placement.least_memory(costs, in_flight))
        return Score(excess, worst(placement.loads(costs)) + unevenness)

    return climb(score, starts, placement.recomputable, rng, deadline)


def tuned(
    placement: Placement, order: Replay, starts: Cuts, rng: np.random.Generator, deadline: float
) -> Cuts:
    """Returns the cuts under which `order` is fastest, and fits if any were found to."""

    def score(cuts: Cuts) -> Score:
        costs = placement.costs(cuts)
        time = order.makespans(costs) + _SPREAD * _root_mean_square(placement.loads(costs))
        return Score(placement.excess(order.peaks(costs)), time)

    recomputable = placement.recomputable & ~order.splits.any()
    starts = Cuts(starts.counts, starts.recomputed & recomputable)
    rounds = int(min(_MOST_REPLAYED / _NEIGHBOURS / order.actions, _MOST_ROUNDS))
    return climb(score, starts, recomputable, rng, deadline, rounds)


def climb(
    score: Callable[[Cuts], Score],
    starts: Cuts,
    recomputable: Bool[np.ndarray, "layers"],
    rng: np.random.Generator,
    deadline: float = math.inf,
    rounds: int = _MOST_ROUNDS,
) -> Cuts:
    """Returns the best that it reaches from the best of `starts`."""

    def best_of(cuts: Cuts) -> tuple[Cuts, tuple[float, float]]:
        excess, cost = score(cuts)
        row = np.lexsort((cost, excess))[0]
        return cuts.rows([row]), (excess[row], cost[row])

    (best, lowest), idle = best_of(starts), 0
    patience = _PATIENCE * (1 + 2 * recomputable.any())  # which gives far more neighbours
    for _ in range(rounds):
        if idle >= patience or time.monotonic() >= deadline:
            break
        once = moved(best.rows(np.zeros(_NEIGHBOURS // 2, int)), recomputable, rng)
        trial, value = best_of(Cuts.join([once, moved(once, recomputable, rng)]))
        best, lowest, idle = (trial, value, 0) if value < lowest else (best, lowest, idle + 1)
    return best


def moved(cuts: Cuts, recomputable: Bool[np.ndarray, "layers"], rng: np.random.Generator) -> Cuts:
    """Returns a random neighbour of each row."""
    counts = _shifted(cuts.counts, rng)
    if not recomputable.any():
        return Cuts(counts, cuts.recomputed)
    rows, draw = np.arange(len(counts)), rng.random((len(counts), 1))
    counts, recomputed = np.where(draw < 0.5, counts, cuts.counts), cuts.recomputed.copy()
    layer = rng.choice(np.flatnonzero(recomputable), len(rows))
    is_on = ~recomputed[rows, layer][:, None]
    # Flip one layer or its whole stage, which frees the stage to split its backwards.
    ends, places = counts.cumsum(axis=1), np.arange(len(recomputable))
    stage = (ends <= layer[:, None]).sum(axis=1)
    end, count = ends[rows, stage][:, None], counts[rows, stage][:, None]
    is_chosen = np.where(
        draw > 0.9, (end - count <= places) & (places < end), places == layer[:, None]
    )
    return Cuts(counts, np.where(is_chosen & (draw > 0.25), is_on, recomputed) & recomputable)


def worst(values: Float[np.ndarray, "batch parts"]) -> Float[np.ndarray, "batch"]:
    """Returns the largest of each row, and a little of the others to break ties."""
    return values.max(axis=1) + _SPREAD * _root_mean_square(values)


def _shifted(
    counts: Int[np.ndarray, "batch stages"], rng: np.random.Generator
) -> Int[np.ndarray, "batch stages"]:
    """Has a stage of each row give up layers to another, which shifts the cuts between the two."""
    rows, stages = np.arange(len(counts)), counts.shape[1]
    giver = np.argmax(rng.random(counts.shape) * (counts > 1), axis=1)
    near = np.clip(giver + rng.choice([-1, 1], len(rows)), 0, stages - 1)
    taker = np.where(rng.random(len(rows)) < 0.3, near, rng.integers(stages, size=len(rows)))
    amount = np.minimum(rng.geometric(0.8, len(rows)), counts[rows, giver] - 1)
    counts = counts.copy()
    counts[rows, giver] -= amount
    counts[rows, taker] += amount
    return counts


def _root_mean_square(values: Float[np.ndarray, "batch parts"]) -> Float[np.ndarray, "batch"]:
    return np.sqrt(np.mean(np.square(values), axis=1))
