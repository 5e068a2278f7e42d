"""Local search: simulated annealing within a window that slides along the plan."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxsched.env import memory
from jaxsched.env.cost_rule import NEVER
from jaxsched.env.tensors import Plan, Problem, reverse
from jaxsched.samplers.local_search import moves, relatives, windows
from jaxsched.samplers.local_search.relatives import Relatives
from jaxsched.samplers.local_search.windows import Exits, Goal, Past, Toll

_Tree = TypeVar("_Tree")

WINDOW = 64  # steps
_MOVES = 128  # in one visit to a window
_FEWEST_VISITS = 4  # in a pass, which would otherwise cost more than its moves
_BETTER = 1 - 1e-6  # float32 blurs equal costs, so only a clear gain counts
_LEAST_UNIFORM = 1e-9  # keeps its logarithm finite


class Annealing(NamedTuple):
    """How one chain searches. Temperatures are in mean runtimes, and fall geometrically."""

    hot: Float[ArrayLike, "*chains"]
    cold: Float[ArrayLike, "*chains"]


class Found(NamedTuple):
    """What one chain comes to."""

    best: Plan
    cost: Float[Array, "*chains"]  # under the chain's `Goal`, as `memory.marked` has it
    makespan: Float[Array, "*chains"]  # marked likewise
    last: Plan  # to carry on from


class Survey(NamedTuple):
    """The times of a whole plan."""

    finish: Float[Array, "ops"]
    tail: Float[Array, "ops"]  # the longest path from each op's start to the end
    makespan: Float[Array, ""]
    tolls: Float[Array, ""]


class _Sweep(NamedTuple):
    plan: Plan
    past: Past
    exits: Exits  # these two are overwritten for each window
    place: Int[Array, "ops"]


class _Walk(NamedTuple):
    past: Past
    window: Plan
    cost: Float[Array, ""]


def refine(
    problem: Problem,
    plan: Plan,
    goal: Goal,
    annealing: Annealing,
    key: PRNGKeyArray,
    passes: Int[Array, ""],
) -> Found:
    """Returns the best plan that one chain meets, which is never worse than `plan`."""
    layout, ops = problem.graph.layout, problem.shape[0]
    shape = len(moves.Dice._fields), moves_per_pass(ops) // _MOVES + 1, _MOVES

    def advance(number: Int[Array, ""], found: Found) -> Found:
        finish, tail, makespan, tolls = layout.compile_whole(survey)(problem, goal.toll, found.last)
        overflow = memory.overflow(problem, found.last)
        cost = memory.marked(jnp.maximum(makespan - goal.floor, 0) + tolls, overflow)
        latest = Found(found.last, cost, memory.marked(makespan, overflow), found.last)
        found = _either(cost < found.cost * _BETTER, latest, found)
        dice = moves.Dice(*jax.random.uniform(jax.random.fold_in(key, number), shape))
        blend, phase = dice.kind[-1, :2]
        plan = _reorder(problem, found.last, blend * finish - (1 - blend) * tail)
        heat = annealing.hot * (annealing.cold / annealing.hot) ** (number / jnp.maximum(passes, 1))
        dice = dice._replace(acceptance=-jnp.log(dice.acceptance + _LEAST_UNIFORM) * heat)
        # The last turn only prices what the one before it left.
        count = (number < passes) * jnp.maximum(-(-2 * problem.num_ops // WINDOW), _FEWEST_VISITS)
        inputs = plan, windows.future(problem, plan, tail), dice, phase, count
        return found._replace(last=layout.compile_whole(_sweep)(problem, goal, *inputs))

    unknown = jnp.float32(jnp.inf)
    return lax.fori_loop(0, passes + 1, advance, Found(plan, unknown, unknown, plan))


def moves_per_pass(num_ops: int) -> int:
    """Each step is in two windows. A short plan is one window, which is then visited again."""
    return _MOVES * max(-(-2 * num_ops // WINDOW), _FEWEST_VISITS)


def survey(problem: Problem, toll: Toll, plan: Plan) -> Survey:
    """Runs the whole plan forwards and then backwards."""
    steps, count = jnp.arange(problem.shape[0], dtype=jnp.int32), problem.num_ops
    exits, empty = windows.no_exits(problem), windows.beginning(problem)._replace(room=None)
    past, tally = windows.run(problem, toll, exits, empty, plan, count)
    flipped = jnp.where(steps < count, count - 1 - steps, steps)
    backwards = Plan(*(problem.graph.layout.take(part, flipped) for part in plan))
    mirror = reverse(windows.fix_placement(problem, past.device_of))
    tail = windows.run(mirror, toll, exits, empty, backwards, count)[0].finish
    return Survey(past.finish, tail, tally.reach, tally.tolls)


def _reorder(problem: Problem, plan: Plan, moment: Float[Array, "ops"]) -> Plan:
    """Returns the same schedule with its steps in order of time, so that rivals are neighbours."""
    moment = jnp.where(problem.op_mask, problem.graph.layout.take(moment, plan.order), NEVER)
    return Plan(*lax.sort((moment, *plan), num_keys=1, is_stable=True)[1:])


def _sweep(
    problem: Problem,
    goal: Goal,
    plan: Plan,
    after: windows.Future,
    dice: moves.Dice,
    phase: Float[Array, ""],
    count: Int[Array, ""],
) -> Plan:
    """Anneals `count` windows, from the first steps to the last. Each overlaps half of the last."""
    layout, size = problem.graph.layout, min(WINDOW, problem.shape[0])
    real = jnp.minimum(size, problem.num_ops)

    def first_step(number: Int[Array, ""]) -> Int[Array, ""]:
        return jnp.clip(
            ((number - phase) * (size // 2)).astype(jnp.int32), 0, problem.num_ops - real
        )

    def visit(number: Int[Array, ""], carry: _Sweep) -> _Sweep:
        (plan, past, exits, place), first = carry, first_step(number)
        window = Plan(*(lax.dynamic_slice_in_dim(part, first, size) for part in plan))
        exits = windows.find_exits(problem, goal.toll, after, window.order, first + real, exits)
        own = moves.Dice(*(lax.dynamic_index_in_dim(part, number, keepdims=False) for part in dice))
        kin = relatives.find(problem, window.order, place)
        past, window = _anneal(problem, goal, exits, kin, past, window, own)
        past, _ = windows.run(
            problem, goal.toll, exits, past, window, first_step(number + 1) - first
        )
        plan = jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, 0), plan, window
        )
        return _Sweep(plan, past, exits, kin.place)

    nowhere = jnp.zeros_like(plan.order)
    initial = _Sweep(plan, windows.beginning(problem), windows.no_exits(problem), nowhere)
    return layout.repeat(visit, initial, count, len(dice.step) - 1).plan


def _anneal(
    problem: Problem,
    goal: Goal,
    exits: Exits,
    kin: Relatives,
    before: Past,
    window: Plan,
    dice: moves.Dice,
) -> tuple[Past, Plan]:
    """Tries a move for each of `dice`, whose `acceptance` is the rise in cost that it may bring."""
    count = jnp.minimum(len(window.order), problem.num_ops)

    def attempt(turn: Int[Array, ""], walk: _Walk) -> _Walk:
        own = moves.Dice(*(lax.dynamic_index_in_dim(part, turn, keepdims=False) for part in dice))
        trial, is_new = moves.propose(problem, kin, walk.window, count, own)
        trial, is_new = _either(turn == 0, walk.window, trial), is_new | (turn == 0)
        past, tally = windows.run(problem, goal.toll, exits, walk.past, trial, is_new * count)
        cost = windows.price(problem, goal, exits, past, tally)
        accepted = is_new & (cost <= walk.cost + own.acceptance)
        # A trial overwrites only its own ops' entries, and so does the next before it reads them.
        past = past._replace(clock=before.clock, room=before.room)
        return _Walk(past, *_either(accepted, (trial, cost), (walk.window, walk.cost)))

    return lax.fori_loop(0, len(dice.step), attempt, _Walk(before, window, jnp.float32(NEVER)))[:2]


def _either(condition: Array, chosen: _Tree, otherwise: _Tree) -> _Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
