"""The features of a partial schedule, for the cached policy's three heads."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsched.env import bitset, cost_rule, environment, levels, tensors
from jaxsched.env.construction import Trajectory
from jaxsched.env.cost_rule import NEVER
from jaxsched.env.environment import State
from jaxsched.env.layouts.interface import Index
from jaxsched.env.tensors import Plan, Problem
from jaxsched.models.cached import constraint_features, overhead_features, queue_features
from jaxsched.models.cached.description import Description
from jaxsched.models.cached.features import (
    DeviceFeatures,
    OpFeatures,
    Progress,
    RemovalFeatures,
    noticeable,
    squash,
    stacked,
)

SLOTS = 16
_CONFINED_SLOTS = 32  # ops that each need a device of their own are not rivals, so more must show


class ReadyOps(NamedTuple):
    """The ready ops on offer at one step.

    These are the ready ops with the highest bottom levels. When there are more than fit, the last
    slot shows one of the rest, drawn uniformly, and stands for them all. So a step's cost does not
    grow with the graph, and every schedule can still be drawn.
    """

    op: Int[Array, "slots"]
    offered: Bool[Array, "slots"]
    crowd: Int[Array, ""]  # how many ops the last slot stands for
    features: OpFeatures
    progress: Float[Array, "progress"]


class Devices(NamedTuple):
    """The devices on offer for one op."""

    allowed: Bool[Array, "devices"]
    features: Float[Array, "devices features"]


class Removals(NamedTuple):
    """Each device's last op after each step."""

    op: Int[Array, "steps devices"]
    removable: Bool[Array, "steps devices"]
    features: Float[Array, "steps devices features"]


class _Outline(NamedTuple):
    """Where a partial schedule stands."""

    first_free: Float[Array, ""]
    second_free: Float[Array, ""]
    last_free: Float[Array, ""]
    even_finish: Float[Array, ""]  # if the work left were shared perfectly


def num_slots(problem: Problem) -> int:
    """Returns the number of slots."""
    is_confined = problem.graph.device_runtimes is not None
    return max(_CONFINED_SLOTS, 2 * problem.shape[1]) if is_confined else SLOTS


def observe_ops(
    problem: Problem, description: Description, state: State, uniform: Float[Array, ""]
) -> tuple[ReadyOps, Float[Array, ""]]:
    """Returns the ops on offer, and a running lower bound on the makespan."""
    layout, slot = problem.graph.layout, jnp.arange(num_slots(problem))
    num_ready, wildcard = bitset.count(environment.offered(state)), len(slot) - 1
    crowd = jnp.maximum(num_ready - wildcard, 1)
    op = _ops_on_offer(problem, state, num_ready, wildcard + (uniform * crowd).astype(jnp.int32))
    finish, all_arrived = layout.compute_for(functools.partial(_extremes, problem, state), op)
    downstream, now = description.downstream, _outline(problem, description, state)
    tables = problem.runtime, downstream.path, downstream.path_with_transfers, description.load
    runtime, path, slow_path, load = layout.take_each(tables, op)
    start, choice = finish - runtime, None
    if tensors.is_constrained(problem):
        choice = constraint_features.soonest(problem, state, op)
        start = choice.start

    path_finish = jnp.max(start + path)
    bound = jnp.maximum(jnp.maximum(path_finish, now.even_finish), now.last_free)
    # An op that takes the first free device keeps the most critical of the others waiting.
    rival_finish = jnp.minimum(finish, now.second_free) + jnp.where(slot == 0, path[1], path[0])
    delay = start - jnp.min(start)
    features = OpFeatures(
        constant=jnp.ones_like(delay),
        delay=squash(delay),
        path_with_transfers=squash(slow_path - jnp.max(slow_path)),
        overrun=squash(start + path - bound),
        inputs_late=squash(all_arrived - now.first_free),
        locality=squash(jnp.maximum(all_arrived, now.first_free) - start),
        finish=squash(finish - now.last_free),
        path=squash(path - jnp.max(path)),
        load=squash(load - jnp.max(load)),
        rival_overrun=squash(jnp.maximum(rival_finish - bound, 0)),
        idles=noticeable(delay),
    )
    progress = Progress(
        work_left=state.work_left / description.speed,
        imbalance=now.last_free - now.first_free,
        path_over_work=path_finish - now.even_finish,
        wait=jnp.min(start) - now.first_free,
        ready_per_device=num_ready / problem.costs.num_devices,
        time_left=bound - now.last_free,
    )
    offered = (slot < num_ready) & (finish < NEVER)
    if choice is not None:
        features = constraint_features.of_ops(problem, state, features, choice, path, bound)
        progress = constraint_features.of_progress(problem, state, progress, now.even_finish)
        if problem.graph.device_runtimes is not None:
            features = queue_features.of_ops(
                problem, state, features, choice, offered, downstream, bound
            )
    if state.hand_offs is not None:
        features = overhead_features.of_ops(problem, state, features, op)
    return ReadyOps(op, offered, crowd, features, squash(stacked(progress)) / 2), bound


def observe_devices(
    problem: Problem,
    description: Description,
    state: State,
    ready: ReadyOps,
    op: Int[Array, ""],
    bound: Float[Array, ""],
) -> Devices:
    """Returns what placing `op` on each device would lead to."""
    take, costs = problem.graph.layout.take, problem.costs
    options = environment.placements(problem, state, op)
    ahead, runtime = problem.graph.layout.take_each((description.downstream, problem.runtime), op)

    def lag(values: Float[Array, "devices"]) -> Float[Array, "devices"]:
        values = jnp.where(options.allowed, values, NEVER)
        return values - jnp.min(values)

    def successor(edge: levels.KeyEdge) -> tuple[Array, Array]:
        """It starts either beside this op, or where its other inputs are."""
        inputs = jnp.where(problem.device_mask, take(state.arrival, edge.neighbour), NEVER)
        elsewhere = cost_rule.start_time(options.finish + edge.transfer, jnp.min(inputs))
        return jnp.minimum(cost_rule.start_time(options.finish, inputs), elsewhere), inputs

    critical_start, critical_inputs = successor(ahead.critical_edge)
    join_start, join_inputs = successor(ahead.join_edge)
    features = DeviceFeatures(
        finish=squash(lag(options.finish)),
        critical_successor_start=squash(lag(critical_start)),
        join_successor_start=squash(lag(join_start)),
        critical_successor_inputs=squash(lag(critical_inputs)),
        join_successor_inputs=squash(lag(join_inputs)),
        clock=squash(lag(state.clock)),
        arrival=squash(lag(options.inputs.arrival)),
        link_cost=squash(lag(description.link_cost)),
        idle=squash(options.start - state.clock),
        overrun=squash(options.finish + ahead.path - runtime - bound),
        slowness=squash(costs.slowness - 1),
        unused=squash(jnp.float32(state.clock == 0)),
        finishes_later=noticeable(lag(options.finish)),
    )
    if tensors.is_constrained(problem):
        features = constraint_features.of_devices(problem, state, features, op, options.allowed)
    if state.hand_offs is not None:
        rivals = ready.op, ready.offered
        features = overhead_features.of_devices(problem, state, features, op, ahead, rivals)
    return Devices(options.allowed, stacked(features))


def wildcard_for(problem: Problem, state: State, op: Int[Array, ""]) -> Float[Array, ""]:
    """Returns a number with which `observe_ops` shows `op`. If any would, it is the middle one."""
    offered, wildcard = environment.offered_ops(problem, state), num_slots(problem) - 1
    rank = jnp.sum(offered & (jnp.arange(len(offered)) < op)) - wildcard
    share = (jnp.float32(rank) + 0.5) / jnp.float32(jnp.maximum(jnp.sum(offered) - wildcard, 1))
    return jnp.where(rank >= 0, share, 0.5)


def observe_removals(
    problem: Problem, downstream: levels.Levels, trajectory: Trajectory
) -> Removals:
    """Returns what the backward policy may choose from after each step."""
    plan = Plan(trajectory.op, trajectory.device)
    time = jnp.arange(len(plan.order), dtype=jnp.int32)[:, None]
    used = plan.device[:, None] == jnp.arange(problem.shape[1])
    last_step = lax.associative_scan(jnp.maximum, jnp.where(used, time, -1))
    step_of = tensors.steps_of(problem, plan.order)
    return _removals(problem, downstream, trajectory, step_of, last_step, time)


def observe_removal(
    problem: Problem,
    downstream: levels.Levels,
    trajectory: Trajectory,
    is_kept: Bool[Array, "steps"],
) -> Removals:
    """The same, as one row, for what is kept of the schedule."""
    time = jnp.arange(len(is_kept), dtype=jnp.int32)[:, None]
    used = is_kept[:, None] & (trajectory.device[:, None] == jnp.arange(problem.shape[1]))
    last_step = jnp.max(jnp.where(used, time, -1), axis=0, keepdims=True)
    step_of = tensors.steps_of(problem, trajectory.op)
    step_of = jnp.where(problem.graph.layout.take(is_kept, step_of), step_of, -1)
    return _removals(problem, downstream, trajectory, step_of, last_step, time[-1:])


def _removals(
    problem: Problem,
    downstream: levels.Levels,
    trajectory: Trajectory,
    step_of: Int[Array, "ops"],
    last_step: Int[Array, "rows devices"],
    time: Int[Array, "rows 1"],
) -> Removals:
    """A device's `last_step` can be undone unless an op that waits for it was added by `time`."""
    take, plan = problem.graph.layout.take, Plan(trajectory.op, trajectory.device)
    occupied, last_step = last_step >= 0, jnp.maximum(last_step, 0)
    op, start = take(plan.order, last_step), take(trajectory.start, last_step)
    blocked_at = environment.blocking_step(problem, step_of, tensors.devices_of(problem, plan))
    removable = occupied & (take(blocked_at, op) > time)
    features = RemovalFeatures(
        start=start,
        finish=start + take(cost_rule.duration(problem, *plan), last_step),
        short_path_with_transfers=-take(downstream.path_with_transfers, op),
        short_path=-take(downstream.path, op),
    )
    values = stacked(features)
    latest = jnp.max(jnp.where(removable[..., None], values, -NEVER), axis=1, keepdims=True)
    return Removals(op, removable, squash(values - latest))


def _ops_on_offer(
    problem: Problem, state: State, num_ready: Int[Array, ""], wildcard_rank: Int[Array, ""]
) -> Int[Array, "slots"]:
    """Unused slots repeat the last op, so that minima and maxima need no mask."""
    slot = jnp.arange(num_slots(problem), dtype=jnp.int32)
    ranks = jnp.minimum(jnp.where(slot == len(slot) - 1, wildcard_rank, slot), num_ready - 1)
    op = bitset.select(problem.graph.layout, environment.offered(state), ranks)
    return jnp.minimum(op, problem.shape[0] - 1)


def _extremes(problem: Problem, state: State, op: Index) -> tuple[Array, Array]:
    """Returns each op's earliest finish, and when its inputs can be on every device."""
    options = environment.placements(problem, state, op)
    return jnp.min(options.finish, axis=1), jnp.max(options.inputs.arrival, axis=1)


def _outline(problem: Problem, description: Description, state: State) -> _Outline:
    is_first = jnp.arange(len(state.clock)) == jnp.argmin(state.clock)
    return _Outline(
        first_free=jnp.min(state.clock),
        second_free=jnp.min(jnp.where(is_first, NEVER, state.clock)),
        last_free=environment.last_finish(problem, state),
        even_finish=environment.even_finish(problem, state, description.speed),
    )
