"""Tabu search: makes the best move on a critical path, and forbids undoing it for a while."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, UInt32

from jaxsched.runtime import host
from jaxsched.runtime.host import Records
from jaxsched.solvers.evaluator import rule
from jaxsched.solvers.evaluator.rule import Steps, Timing
from jaxsched.solvers.evaluator.tables import Tables
from jaxsched.solvers.local_search import critical_blocks, interface
from jaxsched.solvers.local_search.critical_blocks import BestMove, Block, Taboos
from jaxsched.solvers.local_search.interface import Best, Found
from jaxsched.solvers.local_search.randomness import Stream, below

_OPS_PER_WORK = 12  # a turn goes over this many ops in the time of a move of annealing
_BETTER = 1 - 1e-9


class Tenure(NamedTuple):
    """How long a taboo lasts, and how long the search may go without a gain, in turns."""

    shortest: int  # the longest is twice that
    patience: int  # after which it goes back to its best


class _Marks(NamedTuple):
    """What has to go along when an op moves past some steps."""

    op: Bool[np.ndarray, "ops"]
    device: Bool[np.ndarray, "devices"]


class _Walk(NamedTuple):
    timing: Timing
    best: Best
    choice: Records  # one `BestMove`
    taboos: Taboos
    block: Block
    marks: _Marks
    random: Stream


class TabuSearch:
    """Implements `SearchMethod`, for a problem without memory limits."""

    def __init__(
        self, tables: Tables, start: tuple[Steps, Steps], tenure: Tenure, random: Stream
    ) -> None:
        (ops, devices), choice = tables.duration.shape, host.records(BestMove, 1)
        choice["to_beat"] = np.inf
        self._tables, self._tenure, self._stalled = tables, tenure, 0
        self._walk = _Walk(
            rule.timing_of(tables, *start),
            np.zeros((2, ops), np.uint32),
            choice,
            Taboos(np.zeros((ops, ops), np.int64), np.zeros((ops, devices), np.int64)),
            Block(np.zeros(ops, np.uint32), np.zeros(ops)),
            _Marks(np.zeros(ops, bool), np.zeros(devices, bool)),
            random,
        )
        self.best = Found(*self._walk.best, cost=np.inf, makespan=np.inf)  # type: ignore[misc]

    def advance(self, work: int, progress: float) -> int:
        each = 1 + len(self._tables.ops) // _OPS_PER_WORK
        turns = -(-work // each)
        if self._stalled >= self._tenure.patience:
            timing = rule.timing_of(self._tables, self.best.order, self.best.device)
            self._walk, self._stalled = self._walk._replace(timing=timing), 0
        makespan = _search(self._tables, self._walk, self._tenure.shortest, turns)
        self._stalled += turns
        if makespan < self.best.cost:
            order, device = self._walk.best.copy()
            self.best, self._stalled = Found(order, device, makespan, makespan), 0
        return turns * each


@host.compiled
def _search(tables: Tables, walk: _Walk, tenure: int, turns: int) -> float:
    """Returns the best makespan so far."""
    timing, choice, first, last = walk.timing, walk.choice[0], 0, len(walk.timing.order)
    for turn in range(turns + 1):
        makespan = rule.forwards(tables, timing, first)
        rule.backwards(tables, timing, last)
        if makespan < choice.to_beat * _BETTER:
            choice.to_beat = makespan
            interface.store(timing, walk.best)
        critical_blocks.choose(tables, timing, walk.taboos, walk.block, choice, walk.random)
        if turn == turns or choice.price == np.inf:
            break
        choice.turn += 1
        until = choice.turn + tenure + below(walk.random, tenure + 1)
        _forbid_undoing(timing.at, walk.taboos, choice, until)
        first, last = _move(tables, timing, walk.marks, walk.block.ops, choice)
    return choice.to_beat


@host.inlined
def _forbid_undoing(at: Records, taboos: Taboos, move: Records, until: int) -> None:
    op = passed = move.op
    if move.device != at[op].device:
        taboos.device[op, at[op].device] = until
    elif at[move.previous].step > at[op].step:
        while passed != move.previous:
            passed = at[passed].next
            taboos.before[op, passed] = until
    else:
        while passed != move.next:
            passed = at[passed].previous
            taboos.before[passed, op] = until


@host.inlined
def _move(
    tables: Tables, timing: Timing, marks: _Marks, held: UInt32[np.ndarray, "ops"], move: Records
) -> tuple[int, int]:
    """Makes the move, unless it deadlocks. Returns the first and last steps that are stale."""
    at, nothing, own = timing.at, len(timing.order), timing.at[move.op]
    source = target = host.signed(own.step)
    if at[move.previous].step > source:
        target = host.signed(at[move.previous].step)
    elif move.next < nothing and at[move.next].step < source:
        target = host.signed(at[move.next].step)
    if _mark(tables, timing, marks, source, target, move.device):
        own.device = move.device
        _carry(timing, marks, held, source, target)
    first, last = (source, target) if source < target else (target, source)
    # With an overhead, the op's readers take another time too.
    return int(first), int(nothing if tables.overhead else last)


@host.inlined
def _mark(
    tables: Tables, timing: Timing, marks: _Marks, source: int, target: int, device: int
) -> bool:
    """Marks the steps that must stay beyond the op at `source`. Says if none is on `device`."""
    order, at, towards = timing.order, timing.at, 1 if target > source else -1
    for number in range(len(marks.device)):
        marks.device[number] = False
    marks.op[order[source]] = True
    for step in range(source + towards, target + towards, towards):
        op = order[step]
        is_tied = marks.device[at[op].device]
        for index in range(tables.ops[op].first_input, tables.ops[op].end):
            other = tables.edges[index].op
            is_passed = 0 <= towards * (at[other].step - source) < towards * (step - source)
            is_tied |= is_passed and marks.op[other]
        marks.op[op] = marks.device[at[op].device] = is_tied
    return not marks.device[device]


@host.inlined
def _carry(
    timing: Timing, marks: _Marks, held: UInt32[np.ndarray, "ops"], source: int, target: int
) -> None:
    """Takes the marked steps past the others, towards `target`."""
    order, towards, count, place = timing.order, 1 if target > source else -1, 0, source
    for step in range(source, target + towards, towards):
        if marks.op[order[step]]:
            held[count], count = order[step], count + 1
        else:
            order[place], place = order[step], place + towards
    for index in range(count):
        order[place + index * towards] = held[index]
    for step in range(source, target + towards, towards):
        timing.at[order[step]].step = step
