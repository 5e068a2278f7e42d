"""An evolution strategy over the cuts and the greedy rule's settings, for one placement."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsched.pipelines import hand_made
from jaxsched.pipelines.costs import INPUT, WEIGHT, Cuts, StageCosts
from jaxsched.pipelines.order import KINDS, Order
from jaxsched.pipelines.planning import cuts, greedy
from jaxsched.pipelines.planning.placement import grid

_CHILDREN, _PARENTS = 64, 8
_MOST_ACTIONS = 2**20  # in one generation, so that a time limit is checked often
_RANDOM_GENERATIONS = 4  # before any breeding
_EVENNESS = 0.05  # the weight of the devices' mean end beside the makespan
# The chance that a child changes each part of its parent.
_NEW_CUTS, _NEW_BIAS, _NEW_SPLIT, _NEW_IN_FLIGHT = 0.35, 0.55, 0.3, 0.2


class SearchSpace(NamedTuple):
    """What a search may choose. Each device must have equally many stages."""

    homes: list[int]
    limits: Float[np.ndarray, "devices"]  # of memory
    costs: Callable[[Cuts], StageCosts]
    may_split: Bool[np.ndarray, "stages microbatches"]
    must_split: bool  # there is no whole backward
    recomputable: Bool[np.ndarray, "layers"]


class Genes(NamedTuple):
    """`Cuts` and a `greedy.Rule`."""

    counts: Int[np.ndarray, "batch stages"]
    recomputed: Bool[np.ndarray, "batch layers"]
    bias: Float[np.ndarray, "batch 3 stages microbatches"]
    is_split: Bool[np.ndarray, "batch stages microbatches"]
    in_flight: Float[np.ndarray, "batch stages"]

    @property
    def cuts(self) -> Cuts:
        """The first two."""
        return Cuts(self.counts, self.recomputed)


class _Population(NamedTuple):
    genes: Genes
    built: greedy.Built


_Batch = TypeVar("_Batch", Genes, greedy.Built)


class Evolution:
    """Breeds children from the best few, and keeps the best few of all."""

    def __init__(self, space: SearchSpace, starts: Cuts, rng: np.random.Generator) -> None:
        self._space, self._starts, self._rng = space, starts, rng
        self._homes, self._grid = np.array(space.homes), grid(space.homes)
        self._unit = float(space.costs(starts).time[:, :3].mean()) or 1.0
        self._size = int(np.clip(_MOST_ACTIONS // (3 * space.may_split.size), _PARENTS, _CHILDREN))
        self._best: _Population | None = None
        self.generations = 0

    @property
    def cost(self) -> int:
        """The most actions that a generation orders."""
        return 3 * self._space.may_split.size * self._size

    @property
    def makespan(self) -> float:
        """The least so far."""
        if self._best is None:
            return np.inf
        return float(self._best.built.clock.max(axis=1).min()) * self._unit

    def advance(self) -> None:
        """Tries one generation."""
        best = self._best
        is_young = best is None or self.generations < _RANDOM_GENERATIONS
        genes = self._children(best.genes) if best and not is_young else self._random()
        built = self._build(genes)
        if best:  # children come first, so that among equals the search drifts
            genes, built = _joined(genes, best.genes), _joined(built, best.built)
        makespan = built.clock.max(axis=1)
        fitness = makespan + _EVENNESS * built.clock.mean(axis=1)
        ranking = np.unique(fitness, return_index=True)[1]
        kept = np.append(ranking[: _PARENTS - 1], makespan.argmin())
        self._best = _Population(_rows(genes, kept), _rows(built, kept))
        self.generations += 1

    def finalists(self) -> Iterator[tuple[Cuts, Order]]:
        """Yields the cuts and the orders of the best, fastest first."""
        if self._best is None:
            return
        (genes, built), kinds = self._best, list(KINDS)
        makespan = built.clock.max(axis=1)
        for row in np.argsort(makespan)[: np.isfinite(makespan).sum()]:
            moves = (
                [(kinds[m % 4], m // 4) for m in own if m >= 0] for own in built.moves[row].tolist()
            )
            yield genes.cuts.rows([row]), list(map(hand_made.number, self._grid.T.tolist(), moves))

    def _build(self, genes: Genes) -> greedy.Built:
        space = self._space
        costs = space.costs(genes.cuts)
        # Room for the largest recomputation is kept throughout, which is safe and nearly exact.
        room = space.limits - costs.held - costs.rebuilt[:, self._grid].max(axis=1)
        memory = costs.memory / np.maximum(room, 1e-200)[:, None, self._homes]
        prices = greedy.Prices(costs.time / self._unit, memory, costs.delay / self._unit)
        is_split = genes.is_split & space.may_split & costs.can_split[..., None] | space.must_split
        built = greedy.build(self._grid, prices, greedy.Rule(genes.bias, is_split, genes.in_flight))
        built.clock[((room < 0) | (costs.update > space.limits)).any(axis=1)] = np.inf
        return built

    def _random(self) -> Genes:
        """Settings that change smoothly along the pipeline, as those of hand-made orders do."""
        rng, (stages, microbatches) = self._rng, self._space.may_split.shape
        laps, depth = len(self._grid), np.arange(stages, 0, -1)

        def uniform(low: float, high: float, *shape: int) -> np.ndarray:
            return rng.uniform(low, high, (self._size, *shape))

        slopes = uniform(-1, 1, 3, 1) * depth / stages * uniform(0, 1, 1, 1)
        bias = uniform(-0.5, 0.5, 3, 1) * uniform(0, 1, 1, 1) + slopes
        bias[:, WEIGHT] += uniform(0, 1.5, 1)
        if not self._space.must_split:  # nothing waits for the first stage's backward
            bias[:, INPUT, 0] += uniform(0, 1, 1)[:, 0]
        whole_until = microbatches - uniform(0, 1, 1, 1) * uniform(0, 3 * microbatches, 1, 1)
        is_split = np.arange(microbatches) >= whole_until + np.zeros((stages, 1))
        return Genes(
            *self._starts.rows(rng.integers(len(self._starts.counts), size=self._size)),
            np.repeat(bias[..., None], microbatches, axis=-1).astype(np.float32),
            is_split,
            np.exp(uniform(-0.7, 1, 1)) * depth / laps + uniform(-1, 1.5, 1),
        )

    def _children(self, parents: Genes) -> Genes:
        rng = self._rng
        ranks = np.minimum(*rng.integers(len(parents.counts), size=(2, self._size)))
        counts, recomputed, bias, is_split, in_flight = _rows(parents, ranks)

        def some(chance: float) -> Bool[np.ndarray, "batch 1"]:
            return rng.random((self._size, 1)) < chance

        recut = some(_NEW_CUTS)
        for changes in (recut, recut & some(0.4)):
            other = cuts.moved(Cuts(counts, recomputed), self._space.recomputable, rng)
            counts = np.where(changes, other.counts, counts)
            recomputed = np.where(changes, other.recomputed, recomputed)
        change = rng.normal(size=(self._size, 1)) * np.exp(rng.uniform(-2, 1, (self._size, 1)))
        change = change * np.eye(3)[rng.integers(3, size=self._size)] * (some(_NEW_BIAS) & ~recut)
        bias += change.astype(np.float32)[..., None, None] * self._block()[:, None]
        flipped = self._block() & (some(_NEW_SPLIT) & ~recut)[..., None]
        is_split = np.where(flipped, some(0.5)[..., None], is_split)
        in_flight += rng.normal(size=(self._size, 1)) * some(_NEW_IN_FLIGHT) * self._some_stages()
        return Genes(counts, recomputed, bias, is_split, in_flight)

    def _block(self) -> Bool[np.ndarray, "batch stages microbatches"]:
        return self._some_stages()[..., None] & self._span(self._space.may_split.shape[1])[:, None]

    def _some_stages(self) -> Bool[np.ndarray, "batch stages"]:
        on_one_device = self._homes == self._rng.integers(
            len(self._space.limits), size=(self._size, 1)
        )
        is_span = self._rng.random((self._size, 1)) < 0.85
        return np.where(is_span, self._span(len(self._homes)), on_one_device)

    def _span(self, size: int) -> Bool[np.ndarray, "batch size"]:
        """From one place to all of them, with each scale as likely as the next."""
        reach = (2 * size) ** self._rng.random((self._size, 1)) / 2
        return (
            np.abs(np.arange(size) - self._rng.uniform(-0.5, size - 0.5, (self._size, 1))) <= reach
        )


def _rows(batch: _Batch, index: np.ndarray) -> _Batch:
    return type(batch)(*(field[index] for field in batch))


def _joined(first: _Batch, second: _Batch) -> _Batch:
    return type(first)(*map(np.concatenate, zip(first, second, strict=True)))
