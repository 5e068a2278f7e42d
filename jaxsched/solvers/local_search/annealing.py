"""Simulated annealing, within a window that slides along the schedule."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import UInt32

from jaxsched.problem.constraints import DEAD_END
from jaxsched.runtime import host
from jaxsched.runtime.host import Records
from jaxsched.solvers.evaluator import live_tensors, rule
from jaxsched.solvers.evaluator.live_tensors import Outputs
from jaxsched.solvers.evaluator.rule import Steps, Timing
from jaxsched.solvers.evaluator.tables import Tables, smallest
from jaxsched.solvers.local_search import interface, moves, windows
from jaxsched.solvers.local_search.interface import Best, Found
from jaxsched.solvers.local_search.randomness import Stream, stream, uniform
from jaxsched.solvers.local_search.windows import Goal, Window

_MOVES = 128  # in one visit to a window
_FEWEST_VISITS = 4  # in a pass, which would otherwise cost more than its moves
_OPS_PER_WORK = 12  # the live tensors of this many ops are counted in the time of a move
_MOST_RELIEF = 4.0  # typical outputs, by which one move is assumed to lower the crowding at most
_BETTER = 1 - 1e-9  # the order of a sum blurs equal costs, so only a clear gain counts


class Cooling(NamedTuple):
    """The first and last temperatures, in mean runtimes. They fall geometrically."""

    hot: float
    cold: float


class _Progress(NamedTuple):
    """What a chain carries from one call to the next, besides its schedule."""

    visit: np.int64  # within the pass
    phase: np.float64  # by which this pass's windows are shifted
    overflow: np.float64
    best_cost: np.float64
    best_makespan: np.float64


class _Chain(NamedTuple):
    timing: Timing
    best: Best
    progress: Records  # one `_Progress`
    random: Stream


class Annealing:
    """Implements `SearchMethod`. Given `outputs`, it also keeps the live tensors within limits."""

    def __init__(
        self,
        tables: Tables,
        start: tuple[Steps, Steps],
        goal: Goal,
        cooling: Cooling,
        random: Stream,
        outputs: Outputs | None = None,
    ) -> None:
        self.goal, self.outputs = Goal(*map(float, goal)), outputs
        self._tables, self._cooling = tables, cooling
        timing, progress = rule.timing_of(tables, *start), host.records(_Progress, 1)
        progress["best_cost"] = np.inf
        self._chain = _Chain(timing, np.zeros((2, len(timing.order)), np.uint32), progress, random)
        self._window = windows.empty(tables)
        self.best = Found(*self._chain.best, cost=np.inf, makespan=np.inf)  # type: ignore[misc]

    def advance(self, work: int, progress: float) -> int:
        (hot, cold), state = self._cooling, self._chain.progress[0]
        heat = hot * (cold / hot) ** progress
        done = _anneal(self._tables, self.outputs, self.goal, self._chain, self._window, heat, work)
        if state["best_cost"] < self.best.cost:
            order, device = self._chain.best.copy()
            self.best = Found(order, device, state["best_cost"], state["best_makespan"])
        return done

    @property
    def fits(self) -> bool:
        """Whether the schedule at which the chain stands fits in memory."""
        return bool(self._chain.progress[0]["overflow"] <= 0)


def compile_ahead(lifetimes: bool = False) -> None:
    """Starts the compiler, and returns. It needs neither a problem nor JAX."""
    tables, first = smallest(), np.zeros(1, np.uint32)
    chain = Annealing(tables, (first, first), Goal(), Cooling(1, 1), stream(0))
    for outputs in (None, live_tensors.smallest())[: 1 + lifetimes]:
        host.compile_ahead(
            _anneal, tables, outputs, chain.goal, chain._chain, chain._window, 1.0, 0
        )


def moves_per_pass(num_ops: int) -> int:
    """Each step is in two windows. A short schedule is one window, which is then visited again."""
    return _MOVES * _visits_per_pass(num_ops)


@host.inlined
def _visits_per_pass(num_ops: int) -> int:
    visits = (2 * num_ops - 1) // windows.STEPS + 1
    return visits if visits > _FEWEST_VISITS else _FEWEST_VISITS


@host.compiled
def _anneal(
    tables: Tables,
    outputs: Outputs | None,
    goal: Goal,
    chain: _Chain,
    window: Window,
    heat: float,
    work: int,
) -> int:
    """Visits windows, each of which overlaps half of the last, until it has done `work`."""
    timing, at, state, random = chain.timing, chain.timing.at, chain.progress[0], chain.random
    kept, trial, count, done = window.kept, window.trial, len(timing.order), 0
    latest = count - len(kept)
    while True:
        if state.visit == 0 or latest == 0 or done >= work:
            _keep_if_best(tables, outputs, goal, timing, chain.best, state)
        if done >= work:
            return done
        if state.visit == 0:
            rule.backwards(tables, timing, count)
            _sort_by_time(timing.order, at, uniform(random))
            windows.rewind(tables, timing, window.borders)
            state.phase = uniform(random)
        first, cost, penalty = _first_step(state.visit - state.phase, latest), np.inf, 0.0
        windows.open_at(tables, goal, timing, window, first)
        for turn in range(_MOVES):
            # The first turn prices the window as it stands.
            changed, done = moves.propose(tables, at, kept, trial, random) if turn else 0, done + 1
            if changed < 0:
                continue
            # Drawing the threshold first lets a trial stop as soon as it is past it.
            bearable = cost - heat * math.log(1 - uniform(random))
            relief = min(penalty, goal.crowding * _MOST_RELIEF)
            price = windows.price(tables, goal, at, window, changed, bearable + relief)
            is_taken = price <= bearable + relief
            if outputs is not None and is_taken:
                # Lifetimes need the whole schedule, so only a trial that is fast enough gets here.
                windows.write_order(trial, timing, first)
                makespan = rule.forwards(tables, timing, first if turn else 0)
                load = live_tensors.load(tables, outputs, timing, makespan)
                is_taken = price + goal.crowding * load.crowding <= bearable + penalty
                is_taken &= makespan <= goal.ceiling or turn == 0
                done += 1 + count // _OPS_PER_WORK
                if is_taken:
                    penalty = goal.crowding * load.crowding
                    _record(tables, goal, timing, makespan, load.overflow, chain.best, state)
            source, target, cost = (trial, kept, price) if is_taken else (kept, trial, cost)
            windows.copy(source, target, at, changed)
            # A window that holds all steps knows at once when it has a new best.
            if (
                outputs is None
                and turn
                and latest == 0
                and cost < state.best_cost * _BETTER < DEAD_END / 2
            ):
                break
        windows.write_order(kept, timing, first)
        windows.leave(window, _first_step(state.visit + 1 - state.phase, latest) - first)
        state.visit = (state.visit + 1) % _visits_per_pass(count)


@host.inlined
def _first_step(visit: float, latest: int) -> int:
    step = int(max(visit, 0.0) * (windows.STEPS // 2))
    return step if step < latest else latest


@host.inlined
def _keep_if_best(
    tables: Tables, outputs: Outputs | None, goal: Goal, timing: Timing, best: Best, state: Records
) -> None:
    """Prices the whole schedule exactly."""
    makespan = rule.forwards(tables, timing, 0)
    if outputs is None:
        overflow = rule.overflow(tables, timing)
    else:
        overflow = live_tensors.load(tables, outputs, timing, makespan).overflow
    _record(tables, goal, timing, makespan, overflow, best, state)


@host.inlined
def _record(
    tables: Tables,
    goal: Goal,
    timing: Timing,
    makespan: float,
    overflow: float,
    best: Best,
    state: Records,
) -> None:
    state.overflow = overflow
    cost = max(makespan - goal.floor, 0.0)
    if goal.toll_per_edge or goal.toll_per_size:
        for op in range(len(timing.order)):
            cost += windows.toll_into(tables, goal, timing.at, host.unsigned(op))
    if rule.penalised(cost, overflow) < state.best_cost * _BETTER:
        state.best_cost = rule.penalised(cost, overflow)
        state.best_makespan = rule.penalised(makespan, overflow)
        interface.store(timing, best)


@host.inlined
def _sort_by_time(order: UInt32[np.ndarray, "ops"], at: Records, blend: float) -> None:
    """Puts the same schedule's steps in order of time, so that rivals are neighbours.

    `blend` goes from each op's latest time to its earliest. This is Shell's sort, which needs no
    room, and compiles in a fraction of the time of numba's own.
    """
    gap = len(order)
    while gap > 1:
        gap = (gap + 2) // 3
        for step in range(gap, len(order)):
            op, place = order[step], step
            while place >= gap and _is_before(at[op], at[order[place - gap]], blend):
                order[place], place = order[place - gap], place - gap
            order[place] = op
    for step in range(len(order)):
        at[order[step]].step = step


@host.inlined
def _is_before(one: Records, other: Records, blend: float) -> bool:
    time = blend * one.finish - (1 - blend) * one.tail
    theirs = blend * other.finish - (1 - blend) * other.tail
    return time < theirs or (time == theirs and one.step < other.step)
