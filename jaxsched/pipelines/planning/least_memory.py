"""The cuts that need the least memory, with one microbatch in the pipeline at a time."""

import itertools
import math

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsched.pipelines.costs import Cuts
from jaxsched.pipelines.planning import cuts as climbing
from jaxsched.pipelines.planning.placement import Placement

_MOST_PLACES = 512  # to cut at, in the dynamic programme, whose work is their square
_MOST_LISTED = 2**19  # layers in all the ways to cut, if each is to be tried


def find(placement: Placement, deadline: float = math.inf) -> Cuts:
    """Returns cuts that fit or, if it finds none, those that come closest.

    Without recomputation, they are the best there are if each device has one stage and there are at
    most 512 layers, or if there are few enough ways to cut that all can be tried.
    """
    limits, may = placement.machine.memory, placement.recomputable
    slack = np.zeros_like(limits) if (limits == limits[0]).all() else limits - limits.min()

    def score(cuts: Cuts) -> climbing.Score:
        peaks = placement.least_memory(placement.costs(cuts))
        return climbing.Score(np.maximum(peaks - slack, 0).max(axis=1), climbing.worst(peaks))

    masks = [may & False, may] if may.any() else [may]
    starts = [Cuts.single(_partition(placement, mask, slack), mask) for mask in masks]
    best = Cuts.join([*starts, climbing.with_recomputation(placement, climbing.even(placement))])
    rng = np.random.default_rng(0)
    if placement.excess(placement.least_memory(placement.costs(best))).min() == 0:
        return climbing.climb(score, best, may, rng, rounds=0)
    return climbing.climb(score, Cuts.join([best, *_every_cut(placement)]), may, rng, deadline)


def _partition(
    placement: Placement,
    recomputed: Bool[np.ndarray, "layers"],
    slack: Float[np.ndarray, "devices"],
) -> Int[np.ndarray, "stages"]:
    """Minimises the largest need of a stage, less its share of its device's `slack`."""
    laps, places = len(placement.homes) // len(slack), _places(placement)
    needs = _needs(placement, recomputed, places)
    least, choices = np.where(places == 0, -np.inf, np.inf), []
    for home in placement.homes:
        largest = np.maximum(least[:, None], needs - min(slack[home], 1e300) / laps)
        least = largest.min(axis=0)
        choices.append(largest.argmin(axis=0))
    ends = itertools.accumulate(reversed(choices), lambda end, best: best[end], initial=-1)
    return np.diff(places[list(ends)][::-1])


def _places(placement: Placement) -> Int[np.ndarray, "places"]:
    """Returns where to cut: everywhere or, in a long table, evenly by layers and by memory."""
    columns, count = placement.layers.columns, len(placement.layers.rows)
    if count <= _MOST_PLACES:
        return np.arange(count + 1)
    total = np.cumsum(columns["weight_memory"] + columns["activation_memory"])
    shares = np.linspace(0, 1, max(_MOST_PLACES // 2, len(placement.homes)) + 1)
    return np.union1d(
        (shares * count).round().astype(int), np.searchsorted(total, shares * total[-1])
    )


def _needs(
    placement: Placement, recomputed: Bool[np.ndarray, "layers"], places: Int[np.ndarray, "places"]
) -> Float[np.ndarray, "places places"]:
    """Returns the memory of a stage from each place to each later one, alone on a device."""
    columns, is_later = placement.layers.columns, places[:, None] < places

    def over_span(values: np.ndarray, how: np.ufunc = np.add) -> Float[np.ndarray, "places places"]:
        return how.accumulate(np.append(0, how.reduceat(values, places[:-1])) * is_later, axis=1)

    buffers = placement.microbatches * np.r_[0, columns["buffer_memory"][:-1], 0][places]
    taken = np.where(recomputed, placement.layers.input_sizes, columns["activation_memory"])
    in_step = over_span(taken) + over_span(columns["working_memory"], np.maximum)
    in_step += over_span(recomputed * columns["activation_memory"], np.maximum)
    lasting = over_span(columns["weight_memory"]) + buffers[:, None] + buffers
    return np.where(
        is_later, lasting + np.maximum(in_step, over_span(columns["update_memory"])), np.inf
    )


def _every_cut(placement: Placement) -> list[Cuts]:
    """Returns all the ways to cut, if they are few."""
    layers, stages = len(placement.layers.rows), len(placement.homes)
    if layers * math.comb(layers - 1, stages - 1) > _MOST_LISTED:
        return []
    inner = np.array(list(itertools.combinations(range(1, layers), stages - 1)), int)
    counts = np.diff(inner, prepend=0, append=layers)
    return [
        climbing.with_recomputation(placement, Cuts(counts, np.zeros((len(counts), layers), bool)))
    ]
