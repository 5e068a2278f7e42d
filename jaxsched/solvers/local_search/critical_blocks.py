"""Finds the most promising move on a critical path, priced from heads and tails alone.

A block is a run of that path on one device. A move takes an op to either end of its block, or an
end into it (Zhang, Li, Guan and Rao, 2007), or else puts it on another device (Mastrolilli and
Gambardella, 2000).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt32

from jaxsched.runtime import host
from jaxsched.runtime.host import Records
from jaxsched.solvers.evaluator import rule
from jaxsched.solvers.evaluator.rule import Timing
from jaxsched.solvers.evaluator.tables import Tables
from jaxsched.solvers.local_search.randomness import Stream, uniform

_BLUR = 1e-9  # times this close are equal, and such ties fall at random
_LAST_RESORT = 100  # times the best makespan: the price of a taboo move, in case all are


class BestMove(NamedTuple):
    """The best move so far, and what it is chosen under."""

    op: np.uint32
    device: np.uint32
    previous: np.uint32  # its new neighbours there
    next: np.uint32
    price: np.float64
    turn: np.int64
    to_beat: np.float64  # a taboo move must promise less


class Taboos(NamedTuple):
    """The turn until which each change is forbidden."""

    before: Int[np.ndarray, "ops ops"]  # putting one op before another
    device: Int[np.ndarray, "ops devices"]


class Block(NamedTuple):
    """Room for one block."""

    ops: UInt32[np.ndarray, "ops"]  # from its last to its first
    start: Float[np.ndarray, "ops"]  # of each, after a move


@host.inlined
def choose(
    tables: Tables, timing: Timing, taboos: Taboos, block: Block, choice: Records, random: Stream
) -> None:
    """Follows one critical path backwards, and leaves its best move in `choice`."""
    at, nothing, op, latest = timing.at, len(timing.order), host.signed(0), -1.0
    for queue in timing.queues:
        finish = at[queue.last].finish * (1 + _BLUR * uniform(random))
        if finish > latest and queue.last < nothing:
            op, latest = host.signed(queue.last), finish
    choice.price = np.inf
    while op < nothing:
        size = _find_block(at, op, block.ops, random)
        for source in range(size):
            op = host.signed(block.ops[source])
            if tables.ops[op].choices > 1:
                _try_other_devices(tables, timing, taboos, op, choice, random)
            is_end = source == 0 or source == size - 1
            for target in range(0, size, 1 if is_end else size - 1):
                if target != source and (source != target + 1 or size > 2):
                    _try_shift(tables, at, taboos, block, source, target, choice, random)
        op = _latest_input(tables, at, op, random)


@host.inlined
def _find_block(at: Records, last: int, ops: UInt32[np.ndarray, "ops"], random: Stream) -> int:
    """Follows what each op waited for, back along its device. Returns how many there are."""
    size, ops[0] = 1, last
    while at[ops[size - 1]].previous < len(ops):
        own = at[ops[size - 1]]
        if at[own.previous].finish < own.arrival * (1 + _BLUR * (uniform(random) - 0.5)):
            break
        ops[size], size = own.previous, size + 1
    return size


@host.inlined
def _latest_input(tables: Tables, at: Records, op: int, random: Stream) -> int:
    found, latest = host.signed(len(tables.ops)), -1.0
    for index in range(tables.ops[op].first_input, tables.ops[op].first_output):
        edge = tables.edges[index]
        source = at[edge.op]
        time = source.finish + rule.transfer(tables, edge.size, source.device, at[op].device)
        time *= 1 + _BLUR * uniform(random)
        if time > latest:
            found, latest = host.signed(edge.op), time
    return found


@host.inlined
def _try_other_devices(
    tables: Tables, timing: Timing, taboos: Taboos, op: int, choice: Records, random: Stream
) -> None:
    """The price is the longest path through `op`, or through the gap that it leaves."""
    at, own, nothing = timing.at, timing.at[op], host.unsigned(len(timing.order))
    left = at[own.previous].finish + at[own.next].tail
    for device in range(len(timing.queues)):
        if device == own.device or tables.duration[op, device] == np.inf:
            continue
        arrival, hand_offs = rule.receive(tables, at, op, device)
        length = rule.length(tables, op, device, hand_offs)
        onward = rule.onward(tables, at, op, device, own.step)
        if max(arrival + length + onward, left) > choice.price:
            continue
        # An op that ends by this one's arrival and has a longer tail may lead to it.
        before, after = nothing, timing.queues[device].first
        while after < nothing and at[after].finish <= own.arrival and at[after].tail > own.onward:
            before, after = after, at[after].next
        is_taboo = taboos.device[op, device] > choice.turn
        while True:
            path = max(arrival, at[before].finish) + length + max(onward, at[after].tail)
            _offer(choice, max(path, left), is_taboo, op, device, before, after, random)
            is_later = at[after].finish > own.arrival and at[after].tail <= own.onward
            if after == nothing or is_later:
                break
            before, after = after, at[after].next


@host.inlined
def _try_shift(
    tables: Tables,
    at: Records,
    taboos: Taboos,
    block: Block,
    source: int,
    target: int,
    choice: Records,
    random: Stream,
) -> None:
    """The price is the longest path through the ops that change places."""
    ops, is_later = block.ops, target < source
    op, other = ops[source], ops[target]
    if _may_deadlock(tables, at, op, other, is_later):
        return
    low, high, slide = (target, source, -1) if is_later else (source, target, 1)
    clock, is_taboo = at[at[ops[high]].previous].finish, False
    for place in range(high, low - 1, -1):
        moved = op if place == target else ops[place + slide]
        block.start[place] = max(clock, at[moved].arrival)
        clock = block.start[place] + at[moved].length
        until = taboos.before[moved, op] if is_later else taboos.before[op, moved]
        is_taboo |= until > choice.turn
    tail, price = at[at[ops[low]].next].tail, 0.0
    for place in range(low, high + 1):
        moved = op if place == target else ops[place + slide]
        tail = max(tail, at[moved].onward) + at[moved].length
        price = max(price, block.start[place] + tail)
    before, after = (other, at[other].next) if is_later else (at[other].previous, other)
    _offer(
        choice, price, is_taboo, host.signed(op), host.signed(at[op].device), before, after, random
    )


@host.inlined
def _may_deadlock(tables: Tables, at: Records, op: int, other: int, is_later: bool) -> bool:
    """Whether, for all that the times tell, a path may join `other` to an edge of `op`."""
    own = tables.ops[op]
    first, end = (own.first_output, own.end) if is_later else (own.first_input, own.first_output)
    for index in range(first, end):
        near = tables.edges[index].op
        source, target = (at[near], at[other]) if is_later else (at[other], at[near])
        if near == other or (
            source.step < target.step
            and source.finish + target.length <= target.finish * (1 + _BLUR)
            and target.tail + source.length <= source.tail * (1 + _BLUR)
        ):
            return True
    return False


@host.inlined
def _offer(
    choice: Records,
    price: float,
    is_taboo: bool,
    op: int,
    device: int,
    before: int,
    after: int,
    random: Stream,
) -> None:
    if price > choice.price:
        return
    if is_taboo and price >= choice.to_beat * (1 - _BLUR):
        price = choice.to_beat * (_LAST_RESORT + uniform(random))
    price *= 1 + _BLUR * uniform(random)
    if price < choice.price:
        choice.op, choice.device, choice.price = op, device, price
        choice.previous, choice.next = before, after
