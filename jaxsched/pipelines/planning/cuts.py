"""Where to cut the layers into stages, by hill climbing."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxsched.pipelines import layers, plan, replay
from jaxsched.pipelines.layers import Counts, Layers, StageCosts
from jaxsched.pipelines.order import Order
from jaxsched.problem.hardware import Machine

Cuts = Int[np.ndarray, "stages"]  # the number of layers in each stage
_NEIGHBOURS, _PATIENCE, _MOST_ROUNDS = 128, 4, 200
_MOST_REPLAYED = 2e7  # actions, in tuning the cuts for one order
_UNFIT = 1e3  # times as dear as a plan that fits
_SPREAD = 1e-3  # the weight of all devices beside that of the worst, which leads across plateaus


@dataclasses.dataclass(frozen=True)
class Placement:
    """A model, and the devices of its stages."""

    layers: Layers
    machine: Machine
    homes: list[int]
    microbatches: int

    def costs(self, counts: Counts) -> StageCosts:
        """Returns what the stages cost under each way to cut."""
        return layers.stage_costs(self.layers, self.machine, self.homes, self.microbatches, counts)

    def loads(self, costs: StageCosts) -> Float[np.ndarray, "batch devices"]:
        """Returns each device's time for one microbatch."""
        return self._by_device(costs.time[:, 0] + costs.time[:, 3])

    def least_memory(
        self, costs: StageCosts, in_flight: Float[np.ndarray, "stages"] | float = 1
    ) -> Float[np.ndarray, "batch devices"]:
        """Returns what each device holds with that many microbatches in each stage."""
        return costs.held + self._by_device(costs.memory[:, 0] * in_flight)

    def _by_device(self, values: Float[np.ndarray, "batch stages"]) -> np.ndarray:
        return values @ np.eye(len(self.machine.speeds))[self.homes]


def even(placement: Placement) -> Cuts:
    """Returns stages of evenly many layers."""
    return np.array(plan.even_counts(len(placement.layers.rows), len(placement.homes)))


def frugal(placement: Placement) -> Cuts:
    """Returns the cuts that need the least memory, with one microbatch at a time."""
    limits = placement.machine.memory
    slack = np.zeros_like(limits) if (limits == limits[0]).all() else limits - limits.min()

    def score(counts: Counts) -> np.ndarray:
        return _worst(np.maximum(placement.least_memory(placement.costs(counts)) - slack, 0))

    return _climb(score, [even(placement)], np.random.default_rng(0), _MOST_ROUNDS)


def balanced(placement: Placement, depth: float, rng: np.random.Generator) -> Cuts:
    """Returns cuts that share the work evenly, with room for `depth` times 1F1B's microbatches."""
    stages, devices = len(placement.homes), len(placement.machine.speeds)
    in_flight = np.clip(
        depth * np.arange(stages, 0, -1) * devices / stages, 1, placement.microbatches
    )

    def score(counts: Counts) -> np.ndarray:
        costs = placement.costs(counts)
        unevenness = _SPREAD * _worst(costs.time[:, 0] + costs.time[:, 3])
        penalty = _penalty(placement.least_memory(costs, in_flight), placement.machine)
        return (_worst(placement.loads(costs)) + unevenness) * penalty

    return _climb(score, [even(placement)], rng, _MOST_ROUNDS)


def tuned(
    placement: Placement,
    order: Order,
    starts: Sequence[Cuts],
    effort: float,
    rng: np.random.Generator,
) -> Cuts:
    """Returns the cuts under which `order` fits and is fastest. An `effort` of 0 picks a start."""
    waves = replay.Replay(order)

    def score(counts: Counts) -> np.ndarray:
        costs = placement.costs(counts)
        time = waves.makespans(costs) + _SPREAD * _root_mean_square(placement.loads(costs))
        return time * _penalty(waves.peaks(costs), placement.machine)

    rounds = effort * _MOST_REPLAYED / _NEIGHBOURS / sum(map(len, order))
    return _climb(score, starts, rng, int(min(rounds, _MOST_ROUNDS)))


def moved(counts: Counts, rng: np.random.Generator) -> Counts:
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


def _climb(
    score: Callable[[Counts], np.ndarray],
    starts: Sequence[Cuts],
    rng: np.random.Generator,
    rounds: int,
) -> Cuts:
    scores = score(np.array(starts))
    best, lowest, idle = starts[int(scores.argmin())], scores.min(), 0
    for _ in range(rounds):
        trials = moved(np.tile(best, (_NEIGHBOURS, 1)), rng)
        trials[::2] = moved(trials[::2], rng)
        scores, idle = score(trials), idle + 1
        if scores.min() < lowest:
            best, lowest, idle = trials[scores.argmin()], scores.min(), 0
        if idle >= _PATIENCE:
            break
    return best


def _penalty(peaks: Float[np.ndarray, "batch devices"], machine: Machine) -> np.ndarray:
    excess = np.maximum(peaks - machine.memory, 0).sum(axis=1) / np.maximum(
        peaks.max(axis=1), 1e-300
    )
    return np.where(replay.fits(peaks, machine), 1, _UNFIT * (1 + _UNFIT * excess))


def _worst(values: Float[np.ndarray, "batch parts"]) -> Float[np.ndarray, "batch"]:
    return values.max(axis=1) + _SPREAD * _root_mean_square(values)


def _root_mean_square(values: Float[np.ndarray, "batch parts"]) -> Float[np.ndarray, "batch"]:
    return np.sqrt(np.mean(np.square(values), axis=1))
