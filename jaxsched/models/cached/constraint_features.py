"""What the cached policy sees of runtimes by device and of memory, at each step."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsched.env import cost_rule, environment, memory
from jaxsched.env.cost_rule import NEVER
from jaxsched.env.environment import State
from jaxsched.env.tensors import Problem
from jaxsched.models.cached.features import DeviceFeatures, OpFeatures, Progress, squash


class Choice(NamedTuple):
    """Each op on offer, on the device where it would finish first."""

    op: Int[Array, "slots"]
    device: Bool[Array, "slots devices"]
    start: Float[Array, "slots"]
    finish: Float[Array, "slots"]


def soonest(problem: Problem, state: State, op: Int[Array, "slots"]) -> Choice:
    """Returns where and when each of `op` would run."""
    options = environment.placements(problem, state, op)
    device = jnp.argmin(options.finish, axis=1)[:, None] == jnp.arange(problem.shape[1])
    return Choice(op, device, jnp.sum(device * options.start, 1), jnp.min(options.finish, axis=1))


def of_ops(
    problem: Problem,
    state: State,
    features: OpFeatures,
    choice: Choice,
    path: Float[Array, "slots"],
    bound: Float[Array, ""],
) -> OpFeatures:
    """Adds to `features`. `path` is each op's bottom level."""

    def there(values: Float[Array, "... devices"]) -> Float[Array, "slots"]:
        return jnp.sum(choice.device * values, axis=1)

    def least(values: Float[Array, "slots"]) -> Float[Array, "slots"]:
        """Among the ops for the same device."""
        return there(jnp.min(jnp.where(choice.device, values[:, None], NEVER), axis=0))

    runtime, longest = problem.graph.layout.take(problem.runtime, choice.op), -least(-path)
    is_rival = path < longest
    wait = is_rival * jnp.maximum(choice.finish - least(choice.start + NEVER * is_rival), 0)
    room, relief = _room(problem, state, choice.op)
    backlog = backlogs(problem, state)
    return features._replace(
        waste=squash(choice.finish - choice.start - runtime),
        backlog=squash(there(backlog - jnp.max(backlog))) / 2,
        local_delay=squash(choice.start - least(choice.start)),
        local_path=squash(path - longest),
        delays_critical=squash(wait),
        local_overrun=squash((wait > 0) * jnp.maximum(choice.finish + longest - bound, 0)),
        room=there(room),
        relief=there(relief),
    )


def of_progress(
    problem: Problem, state: State, progress: Progress, even_finish: Float[Array, ""]
) -> Progress:
    """Adds to `progress`."""
    room = jnp.float32(0)
    if state.occupancy is not None:
        shares = memory.total(state.occupancy.room) / memory.tables(problem).capacity
        room = jnp.min(shares, where=problem.device_mask, initial=1) - 1
    lead = jnp.max(backlogs(problem, state)) - even_finish
    return progress._replace(backlog_over_work=lead, room=room)


def of_devices(
    problem: Problem,
    state: State,
    features: DeviceFeatures,
    op: Int[Array, ""],
    allowed: Bool[Array, "devices"],
) -> DeviceFeatures:
    """Adds to `features`."""
    duration = cost_rule.duration(problem, op)
    backlog = backlogs(problem, state) - cost_rule.demand(problem, op) + duration
    room, relief = _room(problem, state, op)

    def lag(values: Float[Array, "devices"]) -> Float[Array, "devices"]:
        return squash(values - jnp.min(jnp.where(allowed, values, NEVER)))

    return features._replace(waste=lag(duration), backlog=lag(backlog), room=room, relief=relief)


def backlogs(problem: Problem, state: State) -> Float[Array, "devices"]:
    """Returns when each device would finish the work that it can expect."""
    work = state.work_left / cost_rule.total_speed(problem)
    return problem.device_mask * (state.clock + (work if state.backlog is None else state.backlog))


def _room(
    problem: Problem, state: State, op: Int[Array, "..."]
) -> tuple[Float[Array, "... devices"], Float[Array, "... devices"]]:
    """Returns the share of each device that would be in use, negated, and the op's part in it."""
    if state.occupancy is None:
        nothing = jnp.zeros((*op.shape, problem.shape[1]), jnp.float32)
        return nothing, nothing
    before = jnp.maximum(memory.total(state.occupancy.room), 0)
    after = jnp.maximum(memory.room_after(problem, state.occupancy.room, op), 0)
    share = jnp.minimum(after / memory.tables(problem).capacity, 1)
    return share - 1, (after - before) / (after + before + 1)
