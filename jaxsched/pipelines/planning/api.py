"""Plans a pipeline from a table of layers."""

import dataclasses
import itertools
import math
import time
from collections.abc import Iterator, Sequence

import numpy as np

from jaxsched.pipelines import hand_made, replay, stages
from jaxsched.pipelines import layers as tables
from jaxsched.pipelines import order as orders
from jaxsched.pipelines import plan as plans
from jaxsched.pipelines.plan import PipelinePlan
from jaxsched.pipelines.planning import cuts, race
from jaxsched.pipelines.planning.cuts import Cuts, Placement
from jaxsched.pipelines.planning.evolution import Evolution
from jaxsched.problem.hardware import PROXY, Hardware, Machine, expand
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, Interrupted, check_integer, check_number
from jaxsched.utils.files import PathLike

_DEPTHS = (0, 0.5, 1)  # for `cuts.balanced`
_HAND_MADE_SHARE = 0.3  # of a time limit, after which their cuts are no longer tuned


def plan_pipeline(
    layers: PathLike | Sequence[tables.Row],
    num_devices: int | None = None,
    *,
    microbatches: int,
    hardware: Hardware = PROXY,
    max_stages_per_device: int = stages.MOST_STAGES_PER_DEVICE,
    time_limit: float | None = None,
    seed: int = 0,
) -> PipelinePlan:
    """Chooses the cuts, the placement, the order, and which backwards to split.

    PyTorch's own orders are candidates too, each with cuts that are tuned for it.

    Args:
      layers: A CSV file with a row for each layer, or the rows as mappings.
      num_devices: The ranks, by default as many as `hardware` describes, or 4.
      microbatches: How many there are in a step.
      hardware: The links, the speeds and the memory limits.
      max_stages_per_device: Each device gets equally many, in a loop or a V.
      time_limit: The seconds to search. Without it the effort is fixed, and a seed gives one plan.
      seed: For every random choice.

    Returns:
      The fastest plan that fits, with some others as its `alternatives`.

    Raises:
      InputError: An argument cannot be used, or nothing fits. It then names the memory that would.
      Interrupted: Ctrl-C arrived. It holds the best plan so far as `result`, if there is one.
    """
    began, table, machine = time.monotonic(), tables.load(layers), expand(hardware, num_devices)
    seconds = (
        math.inf if time_limit is None else check_number("time_limit", time_limit, positive=True)
    )
    rng = np.random.default_rng(check_integer("seed", seed, 0, limits.MAX_SEED))
    placements = _placements(table, machine, microbatches, max_stages_per_device)
    found, searches = list[PipelinePlan](), list[Evolution]()
    try:
        for placement, frugal in _that_can_fit(placements):
            is_late = time.monotonic() > began + _HAND_MADE_SHARE * seconds
            starts = [cuts.even(placement), frugal]
            starts += [cuts.balanced(placement, depth, rng) for depth in _DEPTHS]
            for plan in _hand_made(placement, hardware, starts, 0 if is_late else 1, rng):
                found.append(plan)
                starts.append(np.array(list(map(len, plan.stages))))
            searches.append(_evolution(placement, starts, rng))
        race.run(searches, began + seconds)
    except KeyboardInterrupt:
        found += _searched(searches, table, hardware)
        raise Interrupted(result=_best(found) if found else None) from None
    return _best(found + _searched(searches, table, hardware))


def _placements(
    table: tables.Layers, machine: Machine, microbatches: int, most: int
) -> list[Placement]:
    devices, most = len(machine.speeds), check_integer("max_stages_per_device", most, 1)
    count = check_integer("microbatches", microbatches, 1, limits.MAX_ACTIONS // (3 * devices))
    if len(table.rows) < devices:
        raise InputError(f"{devices} devices need as many layers, and there are {len(table.rows)}")
    most_stages = min(len(table.rows), limits.MAX_ACTIONS // (3 * count), most * devices)
    homes = dict.fromkeys(
        tuple(stages.place(number, name, devices))
        for number in range(devices, (most_stages if devices > 1 else 1) + 1, devices)
        for name in ("v", "interleaved")
    )
    return [Placement(table, machine, list(one), count) for one in homes]


def _that_can_fit(placements: list[Placement]) -> list[tuple[Placement, Cuts]]:
    """Returns them with the cuts that need the least memory."""
    machine, frugal = placements[0].machine, list(map(cuts.frugal, placements))
    pairs = list(zip(placements, frugal, strict=True))
    needs = np.array([one.least_memory(one.costs(counts[None]))[0] for one, counts in pairs])
    if not replay.fits(needs, machine).any():
        least = needs[(needs - machine.memory).max(axis=1).argmin()]
        enough = least.max(keepdims=True) if len(set(machine.memory)) == 1 else least
        raise InputError(
            "no plan fits in the memory; the least that was found to do, with one microbatch at a "
            f"time, is --memory={','.join(np.format_float_positional(x, trim='-') for x in enough)}"
        )
    return [pair for pair, fits in zip(pairs, replay.fits(needs, machine), strict=True) if fits]


def _hand_made(
    placement: Placement,
    hardware: Hardware,
    starts: list[Cuts],
    effort: float,
    rng: np.random.Generator,
) -> Iterator[PipelinePlan]:
    """Yields those that fit or, if none does, the order that takes one microbatch at a time."""
    shape, any_fits = (placement.homes, placement.microbatches), False
    for name, order in hand_made.orders(*shape).items():
        order = order if placement.layers.can_split else orders.in_wholes(order)
        counts = cuts.tuned(placement, order, starts, effort, rng)
        if plans.fits(plan := plans.make(placement.layers, hardware, counts.tolist(), order, name)):
            any_fits = True
            yield plan
    if not any_fits:
        order = hand_made.one_at_a_time(*shape)
        counts = cuts.tuned(placement, order, starts, 0, rng)
        yield plans.make(placement.layers, hardware, counts.tolist(), order, "one at a time")


def _evolution(placement: Placement, starts: list[Cuts], rng: np.random.Generator) -> Evolution:
    may_split = np.full((len(placement.homes), placement.microbatches), placement.layers.can_split)
    may_split[0] = False  # the first stage's input gradient does nothing
    where = placement.homes, placement.machine.memory
    return Evolution(*where, placement.costs, np.array(starts), may_split, False, rng.spawn(1)[0])


def _searched(
    searches: list[Evolution], table: tables.Layers, hardware: Hardware
) -> list[PipelinePlan]:
    """Returns the best of each that still fits in float64."""
    found: list[PipelinePlan] = []
    for search in searches:
        made = (plans.make(table, hardware, c.tolist(), o, "search") for c, o in search.finalists())
        found += itertools.islice(filter(plans.fits, made), 1)
    return found


def _best(found: list[PipelinePlan]) -> PipelinePlan:
    distinct: dict[str, PipelinePlan] = {}
    for plan in found:
        distinct.setdefault(str((plan.stages, plan.order)), plan)
    best, *others = sorted(distinct.values(), key=lambda plan: plan.makespan)
    return dataclasses.replace(best, alternatives=others)
