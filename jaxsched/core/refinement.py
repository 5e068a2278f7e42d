"""Local search: simulated annealing over the changes that `moves` proposes."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsched.core import moves
from jaxsched.core.survey import Survey, Toll, survey, unseen
from jaxsched.core.tensors import Plan, Problem

_Tree = TypeVar("_Tree")

STEPS_PER_ROUND = 8  # the first of each round only reorders the plan
_HOT, _COLD = 0.1, 0.01  # the first and last temperatures, in mean runtimes
# Float32 blurs equal costs. So a slightly worse plan counts as equal, and only a clear gain counts.
_AS_GOOD, _BETTER = 1 + 1e-5, 1 - 1e-6
_LEAST_UNIFORM = 1e-9  # keeps its logarithm finite


class Found(NamedTuple):
    """A plan and its makespan plus tolls."""

    plan: Plan
    cost: Float[Array, ""]


class _Chain(NamedTuple):
    point: Survey
    proposal: Plan
    best: Found


def refine(
    problem: Problem, plan: Plan, toll: Toll, key: PRNGKeyArray, rounds: Int[Array, ""]
) -> Found:
    """Returns the best plan that one chain meets, which is never worse than `plan`."""
    steps = rounds * STEPS_PER_ROUND
    numbers = 3 + moves.OPS_TRIED * len(moves.Try._fields)

    def advance(time: Int[Array, ""], chain: _Chain) -> _Chain:
        uniforms = jax.random.uniform(jax.random.fold_in(key, time), (numbers,), jnp.float32)
        acceptance, blend, looseness = uniforms[:3]
        tries = moves.Try(*uniforms[3:].reshape(moves.OPS_TRIED, -1).T)

        trial = survey(problem, chain.proposal, toll)
        heat = _HOT * (_COLD / _HOT) ** (time / steps)
        bearable = chain.point.cost * _AS_GOOD - heat * jnp.log(acceptance + _LEAST_UNIFORM)
        point = _either(trial.cost <= bearable, trial, chain.point)
        best = _either(
            trial.cost < chain.best.cost * _BETTER, Found(trial.plan, trial.cost), chain.best
        )
        proposal = lax.cond(
            time % STEPS_PER_ROUND == 0,
            lambda: moves.reorder(problem, point, blend),
            lambda: moves.propose(problem, point, looseness, tries),
        )
        return _Chain(point, proposal, best)

    start = unseen(problem, plan)
    return lax.fori_loop(0, steps + 1, advance, _Chain(start, plan, Found(plan, start.cost))).best


def _either(condition: Array, chosen: _Tree, otherwise: _Tree) -> _Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
