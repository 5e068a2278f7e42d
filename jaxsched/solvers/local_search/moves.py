"""Makes a random change to a window's trial. It respects the edges and the pins."""

import numpy as np

from jaxsched.runtime import host
from jaxsched.runtime.host import Records
from jaxsched.solvers.evaluator.tables import Tables
from jaxsched.solvers.local_search.randomness import Stream, below, uniform

# The shares of the kinds of move, for an op that has a choice of devices. The rest reinsert it.
_CHAIN, _TRADE, _SWAP = 0.3, 0.15, 0.15
_RIVALS = 2  # more single out the critical path, but its neighbours must make room too
_STAY = 0.2  # of all moves, which keep the op on its device
_JOIN = 0.7  # of the others, which take it to a neighbour's device if it has one elsewhere


@host.inlined
def propose(tables: Tables, at: Records, kept: Records, trial: Records, random: Stream) -> int:
    """Returns the first step that it changed, or -1 if it found no change."""
    source, kind = _pick(at, kept, random), uniform(random)
    op, device = kept[source].op, host.signed(kept[source].device)
    is_leaving = kind < 1 - _STAY and tables.ops[op].choices > 1
    if is_leaving:
        device = _other_device(tables, at, op, random)
        if kind < _CHAIN + _TRADE:
            return _regroup(tables, trial, source, device, kind >= _CHAIN, random)
    target = _free_step(kept, source, device, random)
    if target == source and not is_leaving:
        return -1
    if is_leaving and kind < _CHAIN + _TRADE + _SWAP and _can_swap(tables, kept, source, target):
        trial[source] = kept[target]
        trial[source].device = kept[source].device
    else:
        towards = 1 if target > source else -1
        for step in range(source, target, towards):
            trial[step] = kept[step + towards]
    trial[target] = kept[source]
    trial[target].device = device
    return source if source < target else target


@host.inlined
def _pick(at: Records, steps: Records, random: Stream) -> int:
    """Returns the step, of a few random ones, through which the path is longest."""
    chosen, longest = 0, -np.inf
    for _ in range(_RIVALS):
        index = below(random, len(steps))
        own = at[steps[index].op]
        path = own.finish - own.length + own.tail
        if path > longest:
            chosen, longest = index, path
    return chosen


@host.inlined
def _other_device(tables: Tables, at: Records, op: int, random: Stream) -> int:
    own, home = tables.ops[op], at[op].device
    if uniform(random) < _JOIN:
        count = host.signed(own.end - own.first_input)
        turn = below(random, count)
        for _ in range(count):
            device = host.signed(at[tables.edges[own.first_input + turn].op].device)
            if device != home and tables.duration[op, device] < np.inf:
                return device
            turn = turn + 1 if turn + 1 < count else 0
    while True:
        device = host.signed(below(random, len(tables.spaces)))
        if device != home and tables.duration[op, device] < np.inf:
            return device


@host.inlined
def _regroup(
    tables: Tables, trial: Records, source: int, device: int, is_trade: bool, random: Stream
) -> int:
    """Over a span of steps, moves the op's chain to `device`, or trades the two devices' ops.

    Where transfers are dear, one op that moves alone pays for two of them.
    """
    signed, home = 2 * uniform(random) - 1, trial[source].device
    span, changed = 1 + int(signed * signed * len(trial)), source
    first = source - span if signed < 0 else source
    for index in range(first if first > 0 else 0, len(trial)):
        if index > first + span:
            break
        step = trial[index]
        if step.device == home and (is_trade or _are_related(trial, source, index)):
            goal = host.signed(device)
        elif step.device == device and is_trade:
            goal = host.signed(home)
        else:
            continue
        if tables.duration[step.op, goal] < np.inf:
            step.device, changed = goal, index if index < changed else changed
    return changed


@host.inlined
def _free_step(steps: Records, source: int, device: int, random: Stream) -> int:
    """Draws a step of `device` that the op can go to without passing a relative.

    Only passing an op of that device changes the schedule. If the op leaves, it may keep its step.
    """
    first = last = source
    while first > 0 and not _leads_to(steps, first - 1, source):
        first -= 1
    while last < len(steps) - 1 and not _leads_to(steps, source, last + 1):
        last += 1
    index = first + below(random, last + 1 - first)
    for _ in range(first, last + 1):
        if (steps[index].device == device) != (index == source):
            return index
        index = index + 1 if index < last else first
    return source


@host.inlined
def _can_swap(tables: Tables, steps: Records, source: int, target: int) -> bool:
    """Whether the op at `target` can take the step and the device of the one at `source`."""
    for index in range(source, target, 1 if target > source else -1):
        if _are_related(steps, target, index):
            return False
    return target != source and tables.duration[steps[target].op, steps[source].device] < np.inf


@host.inlined
def _are_related(steps: Records, one: int, other: int) -> bool:
    return _leads_to(steps, one, other) or _leads_to(steps, other, one)


@host.inlined
def _leads_to(steps: Records, source: int, target: int) -> bool:
    return steps[target].ancestors >> host.signed(steps[source].slot) & 1 == 1
