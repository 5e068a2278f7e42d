"""Local search: simulated annealing whose proposals are aimed by the critical path.

One sweep in each direction gives every op's head (its earliest start) and tail (the longest path
after it) on every device. From those, the path through a critical op after any move or swap can be
estimated without simulating, as in Mastrolilli and Gambardella's job-shop search. The most
promising change is then simulated, and kept or not by the Metropolis rule.

A toll may be charged on every edge between devices, critical or not. It stands in for costs that
the simulator lacks, such as contention for a link.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsched.core.environment import NEVER, device_mask, op_mask
from jaxsched.core.indexing import EdgeBlock, fold_edges, invert, take
from jaxsched.core.padding import Edges, Problem
from jaxsched.core.simulator import Plan

_Tree = TypeVar("_Tree")

STEPS_PER_ROUND = 8
_OPS_TRIED = 3
# In mean runtimes.
_HOT, _COLD, _PROPOSAL_NOISE = 0.1, 0.01, 0.3


class _Sweep(NamedTuple):
    """By step of the plan. Forward these are times; backward, times before the end."""

    inputs: Float[Array, "steps devices"]  # when the op's neighbours would let it run on each
    clock: Float[Array, "steps devices"]  # when the earlier steps leave each device free
    done: Float[Array, "steps"]
    limit: Int[Array, "steps"]  # the nearest step that holds a neighbour
    toll: Float[Array, "steps devices"]  # on the edges to those neighbours, from each device


class _Point(NamedTuple):
    plan: Plan
    head: _Sweep
    tail: _Sweep
    cost: Float[Array, ""]  # the makespan plus the tolls


def refine(
    problem: Problem, plan: Plan, toll: Float[Array, "2"], key: PRNGKeyArray, rounds: Int[Array, ""]
) -> tuple[Plan, Float[Array, ""]]:
    """Returns the best plan that one chain meets, which is never worse than `plan`, and its cost.

    `toll` is the charge per edge and per unit of size. Without one, the cost is the makespan.
    """
    steps = rounds * STEPS_PER_ROUND

    def advance(time: Int[Array, ""], carry: tuple) -> tuple:
        point, proposal, best = carry
        uniforms = jax.random.uniform(
            jax.random.fold_in(key, time), (3 + 4 * _OPS_TRIED,), jnp.float32
        )
        trial = _survey(problem, proposal, toll)
        heat = _HOT * (_COLD / _HOT) ** (time / steps)
        allowed = point.cost * (1 + 1e-5) - heat * jnp.log(uniforms[0] + 1e-9)
        point = _either(trial.cost <= allowed, trial, point)
        best = _either(trial.cost < best[1] * (1 - 1e-6), (trial.plan, trial.cost), best)
        proposal = lax.cond(
            time % STEPS_PER_ROUND == 0,
            lambda: _reorder(problem, point, uniforms[1]),
            lambda: _propose(problem, point, uniforms[2], uniforms[3:].reshape(_OPS_TRIED, 4)),
        )
        return point, proposal, best

    blank = _blank_sweep(problem)
    unseen = jnp.float32(jnp.inf)
    initial = _Point(plan, blank, blank, unseen), plan, (plan, unseen)
    return lax.fori_loop(0, steps + 1, advance, initial)[2]


def _either(condition: Array, chosen: _Tree, otherwise: _Tree) -> _Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def _blank_sweep(problem: Problem) -> _Sweep:
    table = jnp.zeros((len(problem.costs.runtime), len(problem.costs.slowness)), jnp.float32)
    return _Sweep(table, table, table[:, 0], table[:, 0].astype(jnp.int32), table)


def _survey(problem: Problem, plan: Plan, toll: Float[Array, "2"]) -> _Point:
    graph, costs = problem
    step_of = invert(plan.order)
    durations = take(costs.runtime, plan.order) * take(costs.slowness, plan.device)
    devices = jnp.arange(len(costs.slowness))

    def sweep(edges: Edges, links: Float[Array, "devices 2 devices"], forward: bool) -> _Sweep:
        nearest, beyond = (jnp.maximum, jnp.int32(-1)) if forward else (jnp.minimum, graph.num_ops)

        def run(turn: Int[Array, ""], carry: tuple[_Sweep, Array]) -> tuple[_Sweep, Array]:
            table, clock = carry
            time = turn if forward else graph.num_ops - 1 - turn

            def wait(
                found: tuple[Array, Array, Array], block: EdgeBlock
            ) -> tuple[Array, Array, Array]:
                other = take(step_of, block.neighbour)
                there = take(plan.device, other)
                link = take(links, there)
                charges = (there[:, None] != devices) * (
                    block.real * (toll[0] + toll[1] * block.size)
                )[:, None]
                ready = (
                    take(table.done, other)[:, None] + link[:, 0] + block.size[:, None] * link[:, 1]
                )
                ready = jnp.max(jnp.where(block.real[:, None], ready, 0), axis=0)
                limit = nearest.reduce(jnp.where(block.real, other, beyond))
                return (
                    jnp.maximum(found[0], ready),
                    nearest(found[1], limit),
                    found[2] + charges.sum(axis=0),
                )

            nothing = jnp.zeros_like(clock)
            inputs, limit, charged = fold_edges(
                edges, take(plan.order, time), wait, (nothing, beyond, nothing)
            )
            here = devices == take(plan.device, time)
            done = jnp.max(here * jnp.maximum(inputs, clock)) + take(durations, time)
            row = _Sweep(inputs, clock, done, limit, charged)
            table = jax.tree.map(
                lambda a, b: lax.dynamic_update_index_in_dim(a, b, time, 0), table, row
            )
            return table, jnp.where(here, done, clock)

        blank = _blank_sweep(problem)
        return lax.fori_loop(0, graph.num_ops, run, (blank, blank.clock[0]))[0]

    links = jnp.stack([costs.latency, costs.time_per_size], axis=1)
    head = sweep(graph.predecessors, links, forward=True)
    tail = sweep(graph.successors, links.transpose(2, 1, 0), forward=False)
    tolls = jnp.sum(head.toll * (plan.device[:, None] == devices))
    return _Point(plan, head, tail, jnp.max(head.done) + tolls)


def _reorder(problem: Problem, point: _Point, blend: Float[Array, ""]) -> Plan:
    """Returns the same schedule with its steps in order of time, which frees ops to move."""
    moment = blend * point.head.done - (1 - blend) * point.tail.done
    steps = jnp.argsort(jnp.where(op_mask(problem.graph), moment, NEVER), stable=True)
    return Plan(take(point.plan.order, steps), take(point.plan.device, steps))


def _propose(
    problem: Problem, point: _Point, looseness: Float[Array, ""], uniforms: Float[Array, "tried 4"]
) -> Plan:
    """Moves or swaps one of a few nearly critical ops, whichever looks best."""
    costs, real = problem.costs, op_mask(problem.graph)
    plan, head, tail, _ = point
    makespan = jnp.max(head.done)
    steps = jnp.arange(len(real), dtype=jnp.int32)
    runtime = take(costs.runtime, plan.order)
    duration = runtime * take(costs.slowness, plan.device)
    through = head.done + tail.done - duration
    on_device = plan.device[:, None] == jnp.arange(len(costs.slowness))
    own_head, own_tail = (jnp.sum(on_device * side.clock, axis=1) for side in (head, tail))
    # The tail behind a new op put just before each step.
    pushed = jnp.where(on_device, tail.done[:, None], tail.clock)
    critical = real & (through >= makespan * (1 - 1e-5) - looseness**4)
    tolls = head.toll + tail.toll
    own_toll = jnp.sum(on_device * tolls, axis=1)
    tolls -= own_toll[:, None]
    # An op off the critical path is worth moving only to save a toll.
    ranks = jnp.cumsum(jnp.stack([critical, critical | (own_toll > 0)]), axis=1)

    def best_change(uniform: Float[Array, "4"]) -> tuple[Array, Array, Array]:
        rank = jnp.where(uniform[3] < 0.4, ranks[0], ranks[1])
        step = jnp.sum(rank <= (uniform[0] * rank[-1]).astype(jnp.int32), dtype=jnp.int32)
        step = jnp.minimum(step, problem.graph.num_ops - 1)
        here, device = take(on_device, step), take(plan.device, step)
        inputs, outputs = take(head.inputs, step), take(tail.inputs, step)
        lasts = take(runtime, step) * costs.slowness
        within = real & (steps > take(head.limit, step)) & (steps < take(tail.limit, step))
        later = (steps > step)[:, None]

        # Moving the op to each step, on each device. Its own device gets its time back.
        before = (
            jnp.where(later & on_device, head.done[:, None], head.clock) - (later & here) * lasts
        )
        after = (
            jnp.where(later | (steps == step)[:, None], tail.clock, pushed)
            - (~later & here) * lasts
        )
        moved = jnp.maximum(inputs, before) + lasts + jnp.maximum(outputs, after)
        changes = ~here | (on_device & (steps != step)[:, None])
        moved = jnp.where(within[:, None] & device_mask(costs) & changes, moved, NEVER)

        # Trading places with the op at each step.
        there = (
            jnp.maximum(take(inputs, plan.device), own_head)
            + take(lasts, plan.device)
            + jnp.maximum(take(outputs, plan.device), own_tail)
        )
        back = (
            jnp.maximum(jnp.sum(here * head.inputs, axis=1), take(own_head, step))
            + runtime * take(costs.slowness, device)
            + jnp.maximum(jnp.sum(here * tail.inputs, axis=1), take(own_tail, step))
        )
        tradable = within & (head.limit < step) & (tail.limit > step) & (plan.device != device)
        swapped = jnp.where(tradable, jnp.maximum(there, back), NEVER)

        estimates = jnp.column_stack([moved, swapped])
        estimates = jnp.where(
            take(critical, step),
            estimates - take(through, step),
            jnp.maximum(estimates - makespan, 0),
        )
        extra = take(tolls, step)
        traded = take(extra, plan.device) + jnp.sum(here * tolls, axis=1)
        estimates += jnp.column_stack([jnp.broadcast_to(extra, moved.shape), traded])
        # A fixed pattern at a random phase is noise enough to break ties, and far cheaper.
        column = jnp.append(jnp.arange(len(costs.slowness)), -1)
        phase = uniform[1] + steps[:, None] * (0.618 + uniform[2]) + column * 0.414
        estimates += _PROPOSAL_NOISE * uniform[2] * (phase - jnp.floor(phase))
        return jnp.min(estimates), step, jnp.argmin(estimates).astype(jnp.int32)

    gains, sources, choices = jax.vmap(best_change)(uniforms)
    winner = jnp.argmin(gains)
    source, (target, column) = sources[winner], jnp.divmod(choices[winner], len(costs.slowness) + 1)
    is_swap = column == len(costs.slowness)
    shifted = (
        steps + ((steps >= source) & (steps < target)) - ((steps <= source) & (steps > target))
    )
    origin = jnp.where(
        steps == target,
        source,
        jnp.where(is_swap, jnp.where(steps == source, target, steps), shifted),
    )
    device = jnp.where(
        is_swap, plan.device, jnp.where(steps == target, column, take(plan.device, origin))
    )
    return _either(gains[winner] < NEVER / 2, Plan(take(plan.order, origin), device), plan)
