"""What the cached policy sees. Times are in mean runtimes, and squashed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsched.core import bitset, environment, levels
from jaxsched.core.environment import NEVER, State
from jaxsched.core.indexing import invert, take
from jaxsched.core.padding import Problem
from jaxsched.models.interface import Trajectory

WINDOW = 16
GRAPH_FEATURES, CONDITIONS = 18, 8
OP_FEATURES, PROGRESS_FEATURES, DEVICE_FEATURES, REMOVAL_FEATURES = 11, 6, 13, 4
_SLIGHT = 0.02  # mean runtimes


class Description(NamedTuple):
    """The encoder's inputs."""

    ops: Float[Array, "ops features"]
    conditions: Float[Array, "conditions"]
    sharpness: Float[Array, ""]  # the log reward lost per mean runtime added to the makespan
    outlook: levels.Outlook


class Window(NamedTuple):
    """The ready ops on offer at one step.

    These are the ready ops with the highest bottom levels. When there are more than fit, the last
    slot shows one of the rest, drawn uniformly, and stands for them all. So a step's cost does not
    grow with the graph, and every schedule can still be drawn.
    """

    op: Int[Array, "window"]
    num_ready: Int[Array, ""]
    features: Float[Array, "window features"]
    progress: Float[Array, "progress"]


def squash(times: Float[Array, "..."]) -> Float[Array, "..."]:
    """Linear near zero and a signed square root beyond, at half the cost of a logarithm."""
    times = jnp.clip(times, -1e4, 1e4)
    return times * lax.rsqrt(1 + jnp.abs(times))


def describe(problem: Problem, temperature: Float[Array, ""]) -> Description:
    """Returns the features that do not change during a rollout."""
    graph, costs = problem
    below, above = levels.downstream(problem), levels.upstream(problem)
    work, speed = jnp.sum(costs.runtime), levels.total_speed(costs)
    path, slow_path = jnp.max(below.path) + 1e-6, jnp.max(below.path_with_transfers) + 1e-6
    bound = jnp.maximum(path, work / speed)
    through = below.path + above.path - costs.runtime
    slow_through = below.path_with_transfers + above.path_with_transfers - costs.runtime
    magnitudes = [
        costs.runtime,
        bound - through,
        slow_path - slow_through,
        below.path,
        below.total_transfer,
        above.total_transfer,
        *below.key_transfer.T,
        above.key_transfer[:, 0],
        jnp.diff(graph.successors.offsets),
        jnp.diff(graph.predecessors.offsets),
    ]
    shares = [
        below.path / bound,
        above.path / bound,
        through / bound,
        below.load / bound,
        above.load / bound,
        below.path_with_transfers / slow_path,
        above.path_with_transfers / slow_path,
    ]
    # A temperature is in units of speedup, which one op moves less in a larger graph.
    log_sharpness = jnp.clip(jnp.log((work + 1e-6) / bound**2) - jnp.log(temperature), -8, 20)
    latency, time_per_size = levels.mean_link(costs)
    conditions = [
        jnp.minimum(log_sharpness, 10) / 4,  # colder than training went, only the gains grow
        jnp.log(costs.num_devices) / 2,
        jnp.log(graph.num_ops / 50) / 2,
        jnp.clip(jnp.log(work / speed / path + 1e-6), -3, 3),
        _magnitude(latency),
        _magnitude(time_per_size),
        _magnitude(slow_path / bound),
        2 * (1 - speed / costs.num_devices),
    ]
    return Description(
        ops=jnp.concatenate([_magnitude(jnp.stack(magnitudes, 1)), 2 * jnp.stack(shares, 1)], 1),
        conditions=jnp.stack(conditions),
        sharpness=jnp.exp(log_sharpness),
        outlook=below,
    )


def observe_ops(
    problem: Problem, outlook: levels.Outlook, state: State, uniform: Float[Array, ""]
) -> tuple[Window, Float[Array, ""]]:
    """Returns the ops on offer, and a running lower bound on the makespan."""
    costs = problem.costs
    num_ready = bitset.count(state.ready)
    slot = jnp.arange(WINDOW)
    others = (uniform * crowd(num_ready)).astype(jnp.int32)
    wildcard = jnp.minimum(WINDOW - 1 + others, num_ready - 1)
    # Unused slots repeat the last op, so that minima and maxima need no mask.
    op = bitset.select(
        state.ready, jnp.where(slot < WINDOW - 1, jnp.minimum(slot, wildcard), wildcard)
    )
    op = jnp.minimum(op, len(costs.runtime) - 1)

    runtime, path = take(costs.runtime, op), take(outlook.path, op)
    slow_path, arrival = take(outlook.path_with_transfers, op), take(state.arrival, op)
    finish = jnp.min(jnp.maximum(arrival, state.clock) + runtime[:, None] * costs.slowness, axis=1)
    start, all_arrived = finish - runtime, jnp.max(arrival, axis=1)

    real = environment.device_mask(costs)
    first_free, last_free = jnp.min(state.clock), environment.makespan(problem, state)
    speed = levels.total_speed(costs)
    even_finish = (jnp.sum(real * state.clock / costs.slowness) + state.work_left) / speed
    path_finish = jnp.max(start + path)
    bound = jnp.maximum(jnp.maximum(path_finish, even_finish), last_free)
    load = take(outlook.load, op)
    # An op that takes the first free device keeps the most critical of the others waiting.
    is_first = jnp.arange(len(real)) == jnp.argmin(state.clock)
    second_free = jnp.min(jnp.where(is_first, NEVER, state.clock))
    rival_finish = jnp.minimum(finish, second_free) + jnp.where(slot == 0, path[1], path[0])
    delay = start - jnp.min(start)
    features = [
        delay,
        slow_path - jnp.max(slow_path),
        start + path - bound,
        all_arrived - first_free,
        jnp.maximum(all_arrived, first_free) - start,
        finish - last_free,
        path - jnp.max(path),
        load - jnp.max(load),
        jnp.maximum(rival_finish - bound, 0),
    ]
    progress = [
        state.work_left / speed,
        last_free - first_free,
        path_finish - even_finish,
        jnp.min(start) - first_free,
        num_ready / costs.num_devices,
        bound - last_free,
    ]
    window = Window(
        op=op,
        num_ready=num_ready,
        features=jnp.stack([*map(squash, features), _noticeable(delay)], axis=1),
        progress=squash(jnp.stack(progress)) / 2,
    )
    return window, bound


def crowd(num_ready: Int[Array, "..."]) -> Int[Array, "..."]:
    """Returns how many ops the window's last slot stands for."""
    return jnp.maximum(num_ready - (WINDOW - 1), 1)


def observe_devices(
    problem: Problem,
    outlook: levels.Outlook,
    state: State,
    op: Int[Array, ""],
    bound: Float[Array, ""],
) -> Float[Array, "devices features"]:
    """Returns what placing `op` on each device would lead to."""
    costs = problem.costs
    real = environment.device_mask(costs)
    runtime, arrival = take(costs.runtime, op), take(state.arrival, op)
    start = jnp.maximum(arrival, state.clock)
    finish = start + runtime * costs.slowness

    # A key successor starts either beside this op, or where its other inputs are.
    inputs = jnp.where(real, take(state.arrival, take(outlook.key_neighbour, op)), NEVER)
    elsewhere = jnp.maximum(
        jnp.min(inputs, axis=1, keepdims=True), finish + take(outlook.key_transfer, op)[:, None]
    )
    follows = jnp.minimum(jnp.maximum(inputs, finish), elsewhere)
    links = jnp.sum(costs.latency + costs.time_per_size, axis=1) / costs.num_devices
    choices = [
        finish,
        *follows,
        *inputs,
        state.clock,
        jnp.where(real, arrival, NEVER),
        jnp.where(real, links, NEVER),
    ]
    relative = [values - jnp.min(values) for values in choices]
    absolute = [
        start - state.clock,
        finish + take(outlook.path, op) - runtime - bound,
        costs.slowness - 1,
        jnp.float32(state.clock == 0),
    ]
    return jnp.stack([*map(squash, relative + absolute), _noticeable(relative[0])], axis=1)


def observe_removals(
    problem: Problem, outlook: levels.Outlook, trajectory: Trajectory
) -> tuple[
    Int[Array, "steps devices"],
    Bool[Array, "steps devices"],
    Float[Array, "steps devices features"],
]:
    """Returns each device's last op after each step, whether it is removable, and its features."""
    costs = problem.costs
    time = jnp.arange(len(trajectory.op), dtype=jnp.int32)[:, None]
    used = trajectory.device[:, None] == jnp.arange(len(costs.slowness))
    last_step = lax.associative_scan(jnp.maximum, jnp.where(used, time, -1))
    occupied, last_step = last_step >= 0, jnp.maximum(last_step, 0)
    op, start = take(trajectory.op, last_step), take(trajectory.start, last_step)

    step_of = invert(trajectory.op)
    blocked_at = environment.blocking_step(problem.graph, step_of, take(trajectory.device, step_of))
    removable = occupied & (take(blocked_at, op) > time)
    finish = start + take(costs.runtime, op) * costs.slowness
    values = jnp.stack(
        [start, finish, -take(outlook.path_with_transfers, op), -take(outlook.path, op)], -1
    )
    latest = jnp.max(jnp.where(removable[..., None], values, -NEVER), axis=1, keepdims=True)
    return op, removable, squash(values - latest)


def _magnitude(values: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.log1p(jnp.clip(values, 0, 100))


def _noticeable(delay: Float[Array, "..."]) -> Float[Array, "..."]:
    """A soft step, so that a head can shun any idling and yet stay loose about priorities."""
    return 1 - _SLIGHT / (delay + _SLIGHT)
