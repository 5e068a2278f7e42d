"""Plans a pipeline from a table of layers."""

import dataclasses
import math
import time
from collections.abc import Sequence

import numpy as np

from jaxsched.pipelines import layers as tables
from jaxsched.pipelines import stages
from jaxsched.pipelines.costs import Cuts
from jaxsched.pipelines.plan import PipelinePlan, check_hardware, fastest
from jaxsched.pipelines.planning import least_memory
from jaxsched.pipelines.planning.placement import Placement
from jaxsched.pipelines.planning.planner import Planner
from jaxsched.problem.hardware import PROXY, Hardware, Machine, expand
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, Interrupted, brief, check_integer, check_number
from jaxsched.utils.files import PathLike

_HEADROOM = 0.05  # for what a profile cannot see: the allocator's slack and libraries' workspaces
_AS_FAST, _CLEARLY_LESS = 1.005, 0.9  # times the fastest plan's makespan, and its peak
_FITTING_SHARE = 0.2  # of a time limit, for finding cuts that fit at all


def plan_pipeline(
    layers: PathLike | Sequence[tables.Row],
    num_devices: int | None = None,
    *,
    microbatches: int,
    hardware: Hardware = PROXY,
    max_stages_per_device: int = stages.MOST_STAGES_PER_DEVICE,
    recompute: bool = False,
    headroom: float | None = None,
    time_limit: float | None = None,
    seed: int = 0,
) -> PipelinePlan:
    """Chooses the cuts, the placement, the order, and which backwards to split.

    PyTorch's own orders are candidates too, each with cuts that are tuned for it. It runs on the
    host, and leaves every accelerator alone.

    Args:
      layers: A CSV file with a row for each layer, or the rows as mappings.
      num_devices: The ranks, by default as many as `hardware` describes, or 4.
      microbatches: How many there are in a step.
      hardware: The links, the speeds and the memory limits.
      max_stages_per_device: Each device gets equally many, in a loop or a V.
      recompute: Also choose layers that keep only their input, and run again in their backward.
      headroom: The share of each limit to leave free. By default it is 0.05 for a table with
        `update_memory`, as those from `jaxsched.pytorch` have, and else 0.
      time_limit: The seconds to search. Without it the effort is fixed, and a seed gives one plan.
      seed: For every random choice.

    Returns:
      The plan of least `queued_makespan` that fits, with some others as its `alternatives`. One
      that is at most 0.5% slower takes its place, if it needs a tenth less memory.

    Raises:
      InputError: An argument cannot be used, or nothing fits. It then names the memory that would.
      Interrupted: Ctrl-C arrived. It holds the best plan so far as `result`, if there is one.
    """
    began, table, machine = time.monotonic(), tables.load(layers), expand(hardware, num_devices)
    check_hardware(hardware)
    seconds = (
        math.inf if time_limit is None else check_number("time_limit", time_limit, positive=True)
    )
    rng = np.random.default_rng(check_integer("seed", seed, 0, limits.MAX_SEED))
    usable = 1 - _checked_headroom(headroom, table)
    machine = machine._replace(memory=usable * machine.memory)
    placements = _placements(table, machine, microbatches, max_stages_per_device, recompute)
    planner = Planner(hardware, rng, began + seconds)
    try:
        planner.run(_that_can_fit(placements, usable, began + _FITTING_SHARE * seconds))
    except KeyboardInterrupt:
        found = planner.plans()
        raise Interrupted(result=_best(found) if found else None) from None
    return _best(planner.plans())


def _checked_headroom(headroom: float | None, table: tables.Layers) -> float:
    if headroom is None:
        return _HEADROOM if any("update_memory" in row for row in table.rows) else 0
    if check_number("headroom", headroom) >= 1:
        raise InputError(f"headroom must be a share below 1, such as 0.05, not {brief(headroom)}")
    return headroom


def _placements(
    table: tables.Layers, machine: Machine, microbatches: int, most: int, recompute: bool
) -> list[Placement]:
    """Returns them with the fewest stages first."""
    devices, most = len(machine.speeds), check_integer("max_stages_per_device", most, 1)
    count = check_integer("microbatches", microbatches, 1, limits.MAX_ACTIONS // (3 * devices))
    if len(table.rows) < devices:
        raise InputError(f"{devices} devices need as many layers, and there are {len(table.rows)}")
    if not isinstance(recompute, bool | np.bool_):
        raise InputError(f"recompute must be True or False, not {brief(recompute)}")
    if recompute and not any("size" in row for row in table.rows):
        raise InputError("recomputing needs the column size, since a layer then keeps its input")
    most_stages = min(len(table.rows), limits.MAX_ACTIONS // (3 * count), most * devices)
    homes = dict.fromkeys(
        tuple(stages.place(number, name, devices))
        for number in range(devices, (most_stages if devices > 1 else 1) + 1, devices)
        for name in ("v", "interleaved")
    )
    saves = table.columns["activation_memory"] > table.input_sizes
    recomputable = saves & recompute & np.isfinite(machine.memory).any()
    return [Placement(table, machine, list(one), count, recomputable) for one in homes]


def _that_can_fit(
    placements: list[Placement], usable: float, deadline: float
) -> list[tuple[Placement, Cuts]]:
    """Returns them, each with cuts under which one microbatch at a time fits."""
    fitting, needs = list[tuple[Placement, Cuts]](), []
    for placement in placements:
        if fitting and time.monotonic() > deadline:
            break
        cuts = least_memory.find(placement, deadline)
        peaks = placement.least_memory(placement.costs(cuts))
        needs.append(peaks[0])
        fitting += [(placement, cuts)] if placement.excess(peaks)[0] == 0 else []
    if not fitting:
        memory = placements[0].machine.memory
        least = min(needs, key=lambda peaks: (peaks - memory).max()) / usable
        enough = least.max(keepdims=True) if len(set(memory)) == 1 else least
        shown = ",".join(np.format_float_positional(x, trim="-") for x in enough)
        spare = f" and a headroom of {1 - usable:.3g}" if usable < 1 else ""
        raise InputError(
            "no plan fits in the memory; the least that was found to do, with one microbatch at a "
            f"time{spare}, is --memory={shown}"
        )
    return fitting


def _best(found: list[PipelinePlan]) -> PipelinePlan:
    ranked: list[PipelinePlan] = []
    for plan in sorted(found, key=lambda plan: plan.makespan):
        own = plan.stages, plan.recomputed, plan.order
        ranked += [plan] * all(own != (one.stages, one.recomputed, one.order) for one in ranked)
    best = quickest = fastest(ranked, lambda plan: plan.queued_makespan)
    limit = _AS_FAST * quickest.queued_makespan
    for plan in ranked:
        is_leaner = max(plan.peak_memory) < _CLEARLY_LESS * max(best.peak_memory)
        if is_leaner and plan.makespan <= limit and plan.queued_makespan <= limit:
            best = plan
    return dataclasses.replace(best, alternatives=[plan for plan in ranked if plan is not best])
