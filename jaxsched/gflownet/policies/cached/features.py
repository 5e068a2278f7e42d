"""The names of what the cached policy sees, in the order in which stored weights have them.

Times are in mean runtimes, and squashed. Unless said, a feature is a difference from the best
among the choices on offer.

New features go at the end, where older weights get zeros for them. Those that default to None are
of constraints or overhead, and a problem without those leaves them out. An op's device is where it
would finish first, and a device's backlog is when it would finish the work that it can expect.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsched.gflownet.padded.tensors import Problem, is_constrained

Feature = Float[Array, "..."]

_LONGEST = 1e4  # longer times look alike, which keeps a forbidden choice's features finite
_LARGEST_MAGNITUDE = 100
_SLIGHT = 0.02  # a delay that is half noticed

# The features of ops and devices that only some problems have.
_OF_CONSTRAINTS = (
    "waste",
    "backlog",
    "local_delay",
    "local_path",
    "delays_critical",
    "local_overrun",
)
_OF_MEMORY = "room", "relief"
_OF_OVERHEAD = (
    "overhead",
    "local_wait",
    "hands_off",
    "critical_successor_overhead",
    "join_successor_overhead",
    "awaited",
)
_OF_QUEUES = (
    "successor_wait",
    "successor_idle",
    "successor_backlog",
    "local_finish",
    "rivals_wait",
    "rivals_overrun",
)


class GraphFeatures(NamedTuple):
    """Of each op, for the encoder: logarithms of amounts, then shares of a bound."""

    runtime: Feature
    slack: Feature
    slack_with_transfers: Feature
    path: Feature
    transfer_out: Feature
    transfer_in: Feature
    critical_transfer_out: Feature
    join_transfer_out: Feature
    critical_transfer_in: Feature
    successors: Feature
    predecessors: Feature
    path_below: Feature
    path_above: Feature
    path_through: Feature
    load_below: Feature
    load_above: Feature
    path_below_with_transfers: Feature
    path_above_with_transfers: Feature
    choices: Feature  # from here on they are of constraints, and 0 without any
    slowdown: Feature
    backlog: Feature
    memory: Feature
    reserve: Feature
    overhead_in: Feature  # if all of its inputs were handed off
    overhead_out: Feature


class Conditions(NamedTuple):
    """Of the whole problem, for FiLM. Most are logarithms."""

    sharpness: Feature
    devices: Feature
    ops: Feature
    work_over_path: Feature
    latency: Feature
    time_per_size: Feature
    path_with_transfers: Feature
    unevenness: Feature
    choices: Feature  # from here on they are of constraints, and 0 without any
    bottleneck: Feature
    memory: Feature
    freed: Feature
    overhead: Feature


class OpFeatures(NamedTuple):
    """Of each ready op on offer."""

    constant: Feature
    delay: Feature  # of its earliest start
    path_with_transfers: Feature
    overrun: Feature  # of the running bound, by its path
    inputs_late: Feature  # after the first device falls free
    locality: Feature  # what it gains by starting beside its inputs
    finish: Feature  # after the last device falls free
    path: Feature
    load: Feature
    rival_overrun: Feature  # of the bound, by the most critical other op, if that has to wait
    idles: Feature  # whether there is any delay to speak of
    waste: Feature | None = None  # its time on its device, over its least
    backlog: Feature | None = None
    local_delay: Feature | None = None  # among the ops for the same device
    local_path: Feature | None = None
    delays_critical: Feature | None = None  # how long it keeps the most critical of those waiting
    local_overrun: Feature | None = None  # of the bound by that one, if it has to wait
    room: Feature | None = None  # that it leaves on its device, as a share
    relief: Feature | None = None  # what it frees or takes, against that room
    overhead: Feature | None = None  # on its device, over its least
    local_wait: Feature | None = None  # for a device where it has its least overhead
    successor_wait: Feature | None = None  # of its critical successor, behind the ops on offer
    successor_idle: Feature | None = None  # of that one's device, until this op ends
    successor_backlog: Feature | None = None
    local_finish: Feature | None = None  # among the ops for the same device
    rivals_wait: Feature | None = None  # of all those together, if it goes first
    rivals_overrun: Feature | None = None  # of the bound, by the longest of their paths, if so


class Progress(NamedTuple):
    """Of the whole partial schedule."""

    work_left: Feature
    imbalance: Feature
    path_over_work: Feature
    wait: Feature  # of the first free device for any op
    ready_per_device: Feature
    time_left: Feature
    backlog_over_work: Feature | None = None
    room: Feature | None = None


class DeviceFeatures(NamedTuple):
    """Of each device, for the chosen op. The two successors are those of `levels.Levels`."""

    finish: Feature
    critical_successor_start: Feature
    join_successor_start: Feature
    critical_successor_inputs: Feature
    join_successor_inputs: Feature
    clock: Feature
    arrival: Feature
    link_cost: Feature
    idle: Feature  # from here on they are absolute
    overrun: Feature
    slowness: Feature
    unused: Feature
    finishes_later: Feature
    waste: Feature | None = None
    backlog: Feature | None = None
    room: Feature | None = None
    relief: Feature | None = None
    overhead: Feature | None = None  # over the op's least
    hands_off: Feature | None = None  # whether that is any to speak of
    critical_successor_overhead: Feature | None = None  # were that on this device too
    join_successor_overhead: Feature | None = None
    awaited: Feature | None = None  # the overhead that the ops on offer save by running there


class RemovalFeatures(NamedTuple):
    """Of each device's last op, for the backward policy."""

    start: Feature
    finish: Feature
    short_path_with_transfers: Feature
    short_path: Feature


def count(kind: Any) -> int:
    """Returns the number of features of one of the classes above."""
    return len(kind._fields)


def by_feature(kind: Any, problem: Problem, weights: Float[Array, "... features"]) -> Any:
    """Returns the columns of `weights` as a `kind`, with None for what `problem` does not show."""
    graph = problem.graph
    hidden = {
        *(() if is_constrained(problem) else _OF_CONSTRAINTS),
        *(() if graph.memory is not None else _OF_MEMORY),
        *(() if graph.device_runtimes is not None else _OF_QUEUES),
        *(() if problem.costs.overhead is not None else _OF_OVERHEAD),
    }
    columns = zip(kind._fields, jnp.unstack(weights, axis=-1), strict=True)
    return kind(**{name: column for name, column in columns if name not in hidden})


def weighted_sum(weights: Any, features: Any) -> Feature:
    """Returns the sum of each feature times its weight. Stacking them would cost a pass each."""
    return functools.reduce(jnp.add, jax.tree.leaves(jax.tree.map(jnp.multiply, weights, features)))


def stacked(features: tuple[Feature, ...]) -> Float[Array, "... features"]:
    """Returns the features along a last axis."""
    return jnp.stack(features, axis=-1, dtype=jnp.float32)


def rule(kind: Any, **weights: float) -> Float[np.ndarray, "features"]:
    """Returns a weight for each feature of `kind`: as named, or else 0."""
    return np.array(kind(**dict.fromkeys(kind._fields, 0) | weights), np.float32)


def squash(times: Float[Array, "..."]) -> Float[Array, "..."]:
    """Linear near zero and a signed square root beyond, at half the cost of a logarithm."""
    times = jnp.clip(times, -_LONGEST, _LONGEST)
    return times * lax.rsqrt(1 + jnp.abs(times))


def magnitude(values: Float[Array, "..."]) -> Float[Array, "..."]:
    """A logarithm that is 0 at 0, and stops growing beyond what training meets."""
    return jnp.log1p(jnp.clip(values, 0, _LARGEST_MAGNITUDE))


def noticeable(delay: Float[Array, "..."]) -> Float[Array, "..."]:
    """A soft step, so that a head can shun any idling and yet stay loose about priorities."""
    return 1 - _SLIGHT / (delay + _SLIGHT)
