"""An evolution strategy over the cuts and the greedy rule's settings, for one placement."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsched.pipelines import hand_made
from jaxsched.pipelines.layers import Counts, StageCosts
from jaxsched.pipelines.order import KINDS, Order
from jaxsched.pipelines.planning import cuts, greedy
from jaxsched.runtime import settings, trees

LANES, _PARENTS = 64, 8
_RANDOM_GENERATIONS = 4  # before any breeding
_EVENNESS = 0.05  # the weight of the devices' mean end beside the makespan
# The chance that a child changes each part of its parent.
_NEW_CUTS, _NEW_BIAS, _NEW_SPLIT, _NEW_IN_FLIGHT = 0.35, 0.55, 0.3, 0.2


class Genes(NamedTuple):
    """Cuts and a `greedy.Rule`, with the batch first."""

    counts: Counts
    bias: Float[np.ndarray, "batch 3 stages microbatches"]
    is_split: Bool[np.ndarray, "batch stages microbatches"]
    in_flight: Float[np.ndarray, "batch stages"]


class _Population(NamedTuple):
    genes: Genes
    fitness: Float[np.ndarray, "batch"]
    makespan: Float[np.ndarray, "batch"]
    moves: np.ndarray  # as in `greedy.Built`


class Evolution:
    """Keeps the best few. Each device must have equally many stages.

    Args:
      homes: The device of each stage.
      limits: Each device's memory.
      costs: Returns what the stages cost under some cuts.
      starts: Cuts to begin with.
      may_split: Whether each backward may be split: by stage and microbatch.
      must_split: There is no whole backward.
      rng: For every choice.
    """

    def __init__(
        self,
        homes: Sequence[int],
        limits: Float[np.ndarray, "devices"],
        costs: Callable[[Counts], StageCosts],
        starts: Counts,
        may_split: Bool[np.ndarray, "stages microbatches"],
        must_split: bool,
        rng: np.random.Generator,
    ) -> None:
        self._homes, self._limits, self._costs = np.array(homes), limits, costs
        self._starts, self._may_split, self._must_split = starts, may_split, must_split
        self._grid = np.argsort(homes, kind="stable").reshape(len(limits), -1).T.astype(np.int32)
        self._rng, self._unit = rng, float(costs(starts).time[:, :3].mean()) or 1.0
        self._best: _Population | None = None
        self.generations = 0

    @property
    def cost(self) -> float:
        """About what a generation takes: the greedy rule's steps, times the stages in each."""
        return self._may_split.size * len(self._homes) / len(self._limits) ** 0.5

    @property
    def makespan(self) -> float:
        """The least so far, as float32 has it."""
        return np.inf if self._best is None else float(self._best.makespan.min()) * self._unit

    def advance(self) -> None:
        """Tries one batch."""
        is_young = self._best is None or self.generations < _RANDOM_GENERATIONS
        tried = self._try(self._random() if is_young else self._children(self._best.genes))  # type: ignore[union-attr]
        # Children come first, so that among equals the search drifts.
        known = trees.concatenate([tried] if self._best is None else [tried, self._best])
        ranking = np.unique(known.fitness, return_index=True)[1][:_PARENTS]
        self._best = trees.rows(known, np.append(ranking[: _PARENTS - 1], known.makespan.argmin()))
        self.generations += 1

    def finalists(self) -> Iterator[tuple[cuts.Cuts, Order]]:
        """Yields the cuts and the orders of the best, fastest first."""
        if (best := self._best) is None:
            return
        kinds = list(KINDS)
        for row in np.argsort(best.makespan)[: np.isfinite(best.makespan).sum()]:
            moves = (
                [(kinds[m % 4], m // 4) for m in own if m >= 0] for own in best.moves[row].tolist()
            )
            yield best.genes.counts[row], list(map(hand_made.number, self._grid.T.tolist(), moves))

    @settings.isolated()
    def _try(self, genes: Genes) -> _Population:
        costs = self._costs(genes.counts)
        room = (self._limits - costs.held)[:, None, self._homes]
        memory = np.clip(costs.memory / np.maximum(room, 1e-200), -1e9, 1e9)
        tables = costs.time / self._unit, memory, costs.delay / self._unit
        is_split = genes.is_split & self._may_split | self._must_split
        prices = greedy.Prices(*(_lanes_last(table, np.float32) for table in tables))
        rule = greedy.Rule(
            _lanes_last(genes.bias, np.float32),
            _lanes_last(is_split, bool),
            _lanes_last(genes.in_flight, np.float32),
        )
        clock, moves = map(np.asarray, greedy.build(self._grid, prices, rule))
        makespan = np.where((room >= 0).all(axis=(1, 2)), clock.max(axis=0), np.inf)
        fitness = makespan + _EVENNESS * clock.mean(axis=0)
        return _Population(genes, fitness, makespan, np.moveaxis(moves, -1, 0))

    def _random(self) -> Genes:
        """Settings that change smoothly along the pipeline, as those of hand-made orders do."""
        rng, (stages, microbatches) = self._rng, self._may_split.shape
        laps, depth = len(self._grid), np.arange(stages, 0, -1)

        def uniform(low: float, high: float, *shape: int) -> np.ndarray:
            return rng.uniform(low, high, (LANES, *shape))

        slopes = uniform(-1, 1, 3, 1) * depth / stages * uniform(0, 1, 1, 1)
        bias = uniform(-0.5, 0.5, 3, 1) * uniform(0, 1, 1, 1) + slopes
        bias[:, greedy.WEIGHT] += uniform(0, 1.5, 1)
        if not self._must_split:  # nothing waits for the first stage's backward
            bias[:, greedy.INPUT, 0] += uniform(0, 1, 1)[:, 0]
        whole_until = microbatches - uniform(0, 1, 1, 1) * uniform(0, 3 * microbatches, 1, 1)
        is_split = np.arange(microbatches) >= whole_until + np.zeros((stages, 1))
        return Genes(
            self._starts[rng.integers(len(self._starts), size=LANES)],
            np.repeat(bias[..., None], microbatches, axis=-1).astype(np.float32),
            is_split,
            np.exp(uniform(-0.7, 1, 1)) * depth / laps + uniform(-1, 1.5, 1),
        )

    def _children(self, parents: Genes) -> Genes:
        rng = self._rng
        ranks = np.minimum(*rng.integers(len(parents.counts), size=(2, LANES)))
        counts, bias, is_split, in_flight = trees.rows(parents, ranks)

        def some(chance: float) -> Bool[np.ndarray, "batch 1"]:
            return rng.random((LANES, 1)) < chance

        recut = some(_NEW_CUTS)
        counts = np.where(recut, cuts.moved(counts, rng), counts)
        counts = np.where(recut & some(0.4), cuts.moved(counts, rng), counts)
        change = rng.normal(size=(LANES, 1)) * np.exp(rng.uniform(-2, 1, (LANES, 1)))
        change = change * np.eye(3)[rng.integers(3, size=LANES)] * (some(_NEW_BIAS) & ~recut)
        bias += change.astype(np.float32)[..., None, None] * self._block()[:, None]
        flipped = self._block() & (some(_NEW_SPLIT) & ~recut)[..., None]
        is_split = np.where(flipped, some(0.5)[..., None], is_split)
        in_flight += rng.normal(size=(LANES, 1)) * some(_NEW_IN_FLIGHT) * self._some_stages()
        return Genes(counts, bias, is_split, in_flight)

    def _block(self) -> Bool[np.ndarray, "batch stages microbatches"]:
        return self._some_stages()[..., None] & self._span(self._may_split.shape[1])[:, None]

    def _some_stages(self) -> Bool[np.ndarray, "batch stages"]:
        on_one_device = self._homes == self._rng.integers(len(self._limits), size=(LANES, 1))
        is_span = self._rng.random((LANES, 1)) < 0.85
        return np.where(is_span, self._span(len(self._homes)), on_one_device)

    def _span(self, size: int) -> Bool[np.ndarray, "batch size"]:
        """From one place to all of them, with each scale as likely as the next."""
        reach = (2 * size) ** self._rng.random((LANES, 1)) / 2
        return np.abs(np.arange(size) - self._rng.uniform(-0.5, size - 0.5, (LANES, 1))) <= reach


def _lanes_last(values: np.ndarray, dtype: Any) -> Any:
    return np.ascontiguousarray(np.moveaxis(values, 0, -1), dtype)
