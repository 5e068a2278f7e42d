"""What fits on a device.

Float32 cannot add gigabytes to the byte, and a limit is often met exactly. So each quantity is
held as two parts, whole quanta and a fraction of one, which are added up apart.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxsched.gflownet.layouts import bitset
from jaxsched.gflownet.layouts.interface import ALL, Index
from jaxsched.gflownet.padded import cost_rule
from jaxsched.gflownet.padded.tensors import Memory, Plan, Problem
from jaxsched.problem.constraints import DEAD_END


class Fit(enum.IntEnum):
    """How an op fits on a device now. Only the best that any ready op has is on offer."""

    SAFE = 0  # it leaves room for the pinned ops that must follow it
    RISKY = 1
    OVERFULL = 2


class Occupancy(NamedTuple):
    """The memory side of a partial schedule."""

    room: Float[Array, "devices 2"]
    overflow: Float[Array, ""]  # the most by which any device has passed its limit, as a share
    # For `SAFE` and `RISKY`, the ops that fit at least that well. A step changes one device's row.
    fitting: UInt32[Array, "devices 2 words"]
    best_fit: Int[Array, ""]  # of any ready op
    offered: UInt32[Array, "words"]  # the ready ops that fit that well


def tables(problem: Problem) -> Memory:
    """Returns the memory of a problem that has limits."""
    assert problem.graph.memory is not None
    return problem.graph.memory


def total(parts: Float[Array, "... 2"]) -> Float[Array, "..."]:
    """Adds up the two parts, after which only the sign is exact."""
    return parts[..., 0] + parts[..., 1]


def room_after(
    problem: Problem, room: Float[Array, "devices 2"], op: Index = ALL
) -> Float[Array, "... devices"]:
    """Returns the quanta that `op` would leave on each device."""
    return total(room - problem.graph.layout.take(tables(problem).amount, op)[..., None, :])


def fit(
    problem: Problem, room: Float[Array, "devices 2"], op: Index = ALL
) -> Int[Array, "... devices"]:
    """Returns the `Fit` of `op` on each device."""
    left = room_after(problem, room, op)
    reserve = problem.graph.layout.take(tables(problem).reserve.T, op)
    return (left < reserve).astype(jnp.int32) + (left < 0)


def occupancy(
    problem: Problem,
    room: Float[Array, "devices 2"],
    overflow: Float[Array, ""],
    ready: UInt32[Array, "words"],
) -> Occupancy:
    """Returns the occupancy of devices that have this `room` left."""
    room = jnp.asarray(room)
    fitting = jax.vmap(lambda device: _fitting(problem, room, device))(jnp.arange(len(room)))
    return _offer(room, overflow, fitting, ready)


def offering(before: Occupancy, ready: UInt32[Array, "words"]) -> Occupancy:
    """Returns the same occupancy, were these the ready ops."""
    return _offer(before.room, before.overflow, before.fitting, ready)


def occupy(
    problem: Problem,
    before: Occupancy,
    ready: UInt32[Array, "words"],
    op: Int[Array, ""],
    device: Int[Array, ""],
) -> Occupancy:
    """Returns the occupancy once `op` has run on `device`, and the ops in `ready` wait."""
    layout, memory = problem.graph.layout, tables(problem)
    here = jnp.arange(len(before.room)) == device
    room = before.room - here[:, None] * layout.take(memory.amount, op)
    overflow = jnp.maximum(before.overflow, jnp.max(-total(room) / memory.capacity))
    fitting = layout.put(before.fitting, device, _fitting(problem, room, device))
    return _offer(room, overflow, fitting, ready)


def overflow(problem: Problem, plan: Plan) -> Float[Array, ""]:
    """Returns the `Occupancy.overflow` of a whole plan."""
    if problem.graph.memory is None:
        return jnp.float32(0)
    memory, held = problem.graph.memory, jnp.cumsum(taken(problem, plan), axis=0)
    return jnp.max(-total(memory.room - held) / memory.capacity, initial=0)


def taken(problem: Problem, plan: Plan) -> Float[Array, "steps devices 2"]:
    """Returns what each step takes from each device. A peak is the highest of its running sums."""
    here = plan.device[:, None] == jnp.arange(problem.shape[1])
    return here[..., None] * problem.graph.layout.take(tables(problem).amount, plan.order)[:, None]


def frees(problem: Problem) -> Bool[Array, "devices"]:
    """Returns the devices on which any op frees memory."""
    is_freeing = total(jnp.asarray(tables(problem).amount)) < 0
    return jnp.any(is_freeing[:, None] & cost_rule.allowed(problem), axis=0)


def penalised(makespan: Float[Array, "..."], overflow: Float[Array, "..."]) -> Float[Array, "..."]:
    """Ranks a schedule that does not fit behind all that do, and then by its overflow."""
    return jnp.where(overflow > 0, DEAD_END * (1 + overflow), makespan)


def _fitting(
    problem: Problem, room: Float[Array, "devices 2"], device: Int[Array, ""]
) -> UInt32[Array, "2 words"]:
    take, memory = problem.graph.layout.take, tables(problem)
    left = total(take(room, device) - memory.amount)
    allowed = take(cost_rule.allowed(problem).T, device)
    safe = allowed & (left >= take(memory.reserve, device))
    return jnp.stack([bitset.pack(safe), bitset.pack(allowed & (left >= 0))])


def _offer(
    room: Float[Array, "devices 2"],
    overflow: Float[Array, ""],
    fitting: UInt32[Array, "devices 2 words"],
    ready: UInt32[Array, "words"],
) -> Occupancy:
    safe, risky = ready & jnp.bitwise_or.reduce(fitting, axis=0)
    has_safe, has_risky = jnp.any(safe > 0), jnp.any(risky > 0)
    best_fit = (~has_safe).astype(jnp.int32) + ~has_risky
    offered = jnp.where(has_safe, safe, jnp.where(has_risky, risky, ready))
    return Occupancy(room, overflow, fitting, best_fit, offered)
