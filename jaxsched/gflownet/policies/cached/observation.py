"""What the cached policy's forward heads see of a partial schedule: the ready ops, then devices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsched.gflownet import environment
from jaxsched.gflownet.environment import State
from jaxsched.gflownet.layouts import bitset
from jaxsched.gflownet.layouts.interface import Index
from jaxsched.gflownet.padded import cost_rule, levels, tensors
from jaxsched.gflownet.padded.cost_rule import NEVER
from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.policies.cached import constraint_features, overhead_features, queue_features
from jaxsched.gflownet.policies.cached.description import Description, Urgency
from jaxsched.gflownet.policies.cached.features import (
    DeviceFeatures,
    OpFeatures,
    Progress,
    noticeable,
    squash,
)

SLOTS = 16
_CONFINED_SLOTS = 32  # ops that each need a device of their own are not rivals, so more must show


class Slots(NamedTuple):
    """The ready ops on offer at one step.

    These are the ready ops with the highest bottom levels. When there are more than fit, the last
    slot shows one of the rest, drawn uniformly, and stands for them all. So a step's cost does not
    grow with the graph, and every schedule can still be drawn.
    """

    op: Int[Array, "slots"]  # unused slots repeat the last op, so minima and maxima need no mask
    num_ready: Int[Array, ""]


class ReadyOps(NamedTuple):
    """The inputs of the head that chooses an op."""

    offered: Bool[Array, "slots"]
    features: OpFeatures
    progress: Progress


class Outlook(NamedTuple):
    """What the devices' features need to know of the ready ops."""

    bound: Float[Array, ""]  # a running lower bound on the makespan
    awaited: Float[Array, "devices"] | None  # the overhead that they would all save there


class Devices(NamedTuple):
    """The inputs of the head that chooses a device."""

    allowed: Bool[Array, "devices"]
    features: DeviceFeatures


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


def crowd(problem: Problem, num_ready: Int[Array, ""]) -> Int[Array, ""]:
    """Returns how many ops the last slot stands for."""
    return jnp.maximum(num_ready - (num_slots(problem) - 1), 1)


def fill_slots(problem: Problem, state: State, uniform: Float[Array, ""], length: int) -> Slots:
    """Returns the first `length` slots. `uniform` draws the op for the last of all."""
    layout, ready = problem.graph.layout, environment.offered(state)
    slot, num_ready = jnp.arange(length, dtype=jnp.int32), bitset.count(layout, ready)
    skipped = (uniform * crowd(problem, num_ready)).astype(jnp.int32)
    ranks = jnp.minimum(slot + (slot == num_slots(problem) - 1) * skipped, num_ready - 1)
    op = jnp.clip(bitset.select(layout, ready, ranks), 0, problem.shape[0] - 1)
    return Slots(layout.fence(op), num_ready)


def wildcard_for(problem: Problem, state: State, op: Int[Array, ""]) -> Float[Array, ""]:
    """Returns a number with which `fill_slots` shows `op`. If any would, it is the middle one."""
    offered = environment.offered_ops(problem, state)
    rank = jnp.sum(offered & (jnp.arange(len(offered)) < op)) - (num_slots(problem) - 1)
    share = (jnp.float32(rank) + 0.5) / jnp.float32(crowd(problem, jnp.sum(offered)))
    return jnp.where(rank >= 0, share, 0.5)


def observe_ops(
    problem: Problem, description: Description, state: State, slots: Slots, urgency: Urgency
) -> tuple[ReadyOps, Outlook]:
    """Returns the features of the ops in `slots`, which have this `urgency`."""
    layout, slot = problem.graph.layout, jnp.arange(len(slots.op))
    path, slow_path, load = urgency
    some, their_state = environment.focus(problem, state, slots.op)

    def extremes(ops: Index) -> tuple[Array, Array]:
        """Each op's earliest finish, and when its inputs can be on every device."""
        seen = (some, their_state) if ops is slots.op else (problem, state)
        options = environment.placements(*seen)
        return layout.min(options.finish), layout.max(options.inputs.arrival)

    finish, all_arrived = layout.fence(layout.compute_for(extremes, slots.op))
    start, choice = finish - some.runtime, None
    if tensors.is_constrained(problem):
        choice = constraint_features.soonest(some, their_state)
        start = choice.start

    now = _outline(problem, description, state)
    soonest, path_finish = layout.fence((layout.min(start), layout.max(layout.fence(start + path))))
    bound = jnp.maximum(jnp.maximum(path_finish, now.even_finish), now.last_free)
    # An op that takes the first free device keeps the most critical of the others waiting.
    rival_finish = jnp.minimum(finish, now.second_free) + jnp.where(slot == 0, path[1], path[0])
    features = OpFeatures(
        constant=jnp.float32(1),
        delay=squash(start - soonest),
        path_with_transfers=squash(slow_path - layout.max(slow_path)),
        overrun=squash(start + path - bound),
        inputs_late=squash(all_arrived - now.first_free),
        locality=squash(jnp.maximum(all_arrived, now.first_free) - start),
        finish=squash(finish - now.last_free),
        path=squash(path - layout.max(path)),
        load=squash(load - layout.max(load)),
        rival_overrun=squash(jnp.maximum(rival_finish - bound, 0)),
        idles=noticeable(start - soonest),
    )
    progress = Progress(
        work_left=state.work_left / description.speed,
        imbalance=now.last_free - now.first_free,
        path_over_work=path_finish - now.even_finish,
        wait=soonest - now.first_free,
        ready_per_device=slots.num_ready / problem.costs.num_devices,
        time_left=bound - now.last_free,
    )
    offered, awaited = layout.fence((slot < slots.num_ready) & (finish < NEVER)), None
    if choice is not None:
        features = constraint_features.of_ops(some, their_state, features, choice, path, bound)
        progress = constraint_features.of_progress(problem, state, progress, now.even_finish)
        if description.onward is not None:
            onward = layout.rows(description.onward, slots.op)
            features = queue_features.of_ops(
                some, state, features, choice, offered, path, onward, bound
            )
    if state.hand_offs is not None:
        features, awaited = overhead_features.of_ops(some, their_state, features, offered)
    progress = jax.tree.map(lambda time: squash(time) / 2, progress)
    return ReadyOps(offered, features, layout.fence(progress)), layout.fence(
        Outlook(bound, awaited)
    )


def observe_devices(
    problem: Problem,
    description: Description,
    state: State,
    op: Int[Array, ""],
    ahead: levels.Levels,
    outlook: Outlook,
) -> Devices:
    """Returns what placing `op` on each device would lead to. `ahead` is what follows it."""
    layout, (alone, its_state) = problem.graph.layout, environment.focus(problem, state, op[None])
    options = jax.tree.map(lambda leaf: leaf[0], environment.placements(alone, its_state))
    finish = layout.fence(options.finish)

    def lag(values: Float[Array, "devices"]) -> Float[Array, "devices"]:
        values = jnp.where(options.allowed, values, NEVER)
        return values - layout.min(values)

    def successor(edge: levels.KeyEdge) -> tuple[Array, Array]:
        """It starts either beside this op, or where its other inputs are."""
        inputs = layout.rows(state.arrival, edge.neighbour)
        inputs = jnp.where(problem.device_mask, inputs, NEVER)
        elsewhere = cost_rule.start_time(finish + edge.transfer, layout.min(inputs))
        return layout.fence(jnp.minimum(cost_rule.start_time(finish, inputs), elsewhere)), inputs

    critical_start, critical_inputs = successor(ahead.critical_edge)
    join_start, join_inputs = successor(ahead.join_edge)
    features = DeviceFeatures(
        finish=squash(lag(finish)),
        critical_successor_start=squash(lag(critical_start)),
        join_successor_start=squash(lag(join_start)),
        critical_successor_inputs=squash(lag(critical_inputs)),
        join_successor_inputs=squash(lag(join_inputs)),
        clock=squash(lag(state.clock)),
        arrival=squash(lag(options.inputs.arrival)),
        link_cost=squash(lag(description.link_cost)),
        idle=squash(options.start - state.clock),
        overrun=squash(finish + ahead.path - alone.runtime - outlook.bound),
        slowness=squash(problem.costs.slowness - 1),
        unused=squash(jnp.float32(state.clock == 0)),
        finishes_later=noticeable(lag(finish)),
    )
    if tensors.is_constrained(problem):
        features = constraint_features.of_devices(alone, its_state, features, options.allowed)
    if outlook.awaited is not None:
        features = overhead_features.of_devices(
            problem, state, features, op, ahead, outlook.awaited
        )
    return Devices(options.allowed, layout.fence(features))


def _outline(problem: Problem, description: Description, state: State) -> _Outline:
    layout, clock = problem.graph.layout, state.clock
    first_free = layout.min(clock)
    is_tied = layout.sum((clock == first_free).astype(jnp.int32)) > 1
    next_free = layout.min(jnp.where(clock == first_free, NEVER, clock))
    outline = _Outline(
        first_free=first_free,
        second_free=jnp.where(is_tied, first_free, next_free),
        last_free=environment.last_finish(problem, state),
        even_finish=environment.even_finish(problem, state, description.speed),
    )
    return layout.fence(outline)
