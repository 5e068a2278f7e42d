"""What the cached policy sees of runtimes by device and of memory, at each step.

The features of ops and devices take a problem and state that `environment.focus` has narrowed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsched.gflownet import environment
from jaxsched.gflownet.environment import State
from jaxsched.gflownet.padded import cost_rule, memory
from jaxsched.gflownet.padded.cost_rule import NEVER
from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.policies.cached.features import DeviceFeatures, OpFeatures, Progress, squash


class Choice(NamedTuple):
    """Each op on offer, on the device where it would finish first."""

    device: Int[Array, "slots"]
    start: Float[Array, "slots"]
    finish: Float[Array, "slots"]

    @property
    def shares_device(self) -> Bool[Array, "slots slots"]:
        """Which pairs of ops want the same one."""
        return self.device[:, None] == self.device


def soonest(problem: Problem, state: State) -> Choice:
    """Returns where and when each op would run."""
    layout, options = problem.graph.layout, environment.placements(problem, state)
    finishes = layout.fence(options.finish)
    finish, device = layout.fence((layout.min(finishes), layout.argmin(finishes)))
    free = jnp.where(finish < NEVER, layout.pick(state.clock, device), NEVER)
    start = cost_rule.start_time(free, layout.pick(options.inputs.arrival, device))
    return Choice(device, layout.fence(start), finish)


def of_ops(
    problem: Problem,
    state: State,
    features: OpFeatures,
    choice: Choice,
    path: Float[Array, "slots"],
    bound: Float[Array, ""],
) -> OpFeatures:
    """Adds to `features`. `path` is each op's bottom level."""
    layout = problem.graph.layout

    def least(values: Float[Array, "slots"]) -> Float[Array, "slots"]:
        """Among the ops for the same device."""
        return layout.min(jnp.where(choice.shares_device, values, NEVER))

    longest, backlog = -least(-path), backlogs(problem, state)
    is_rival = path < longest
    wait = is_rival * jnp.maximum(choice.finish - least(choice.start + NEVER * is_rival), 0)
    features = features._replace(
        waste=squash(choice.finish - choice.start - problem.runtime),
        backlog=squash(layout.pick(backlog, choice.device) - layout.max(backlog)) / 2,
        local_delay=squash(choice.start - least(choice.start)),
        local_path=squash(path - longest),
        delays_critical=squash(wait),
        local_overrun=squash((wait > 0) * jnp.maximum(choice.finish + longest - bound, 0)),
    )
    if state.occupancy is None:
        return features
    room, relief = (layout.pick(part, choice.device) for part in _room(problem, state.occupancy))
    return features._replace(room=room, relief=relief)


def of_progress(
    problem: Problem, state: State, progress: Progress, even_finish: Float[Array, ""]
) -> Progress:
    """Adds to `progress`."""
    layout = problem.graph.layout
    lead = layout.max(backlogs(problem, state)) - even_finish
    if state.occupancy is None:
        return progress._replace(backlog_over_work=lead)
    shares = memory.total(state.occupancy.room) / memory.tables(problem).capacity
    room = layout.min(jnp.where(problem.device_mask, jnp.minimum(shares, 1), 1)) - 1
    return progress._replace(backlog_over_work=lead, room=room)


def of_devices(
    problem: Problem, state: State, features: DeviceFeatures, allowed: Bool[Array, "devices"]
) -> DeviceFeatures:
    """Adds to `features`, for a problem of the chosen op alone."""
    layout, duration = problem.graph.layout, cost_rule.duration(problem)[0]
    backlog = backlogs(problem, state) - cost_rule.demand(problem)[0] + duration

    def lag(values: Float[Array, "devices"]) -> Float[Array, "devices"]:
        return squash(values - layout.min(jnp.where(allowed, values, NEVER)))

    features = features._replace(waste=lag(duration), backlog=lag(backlog))
    if state.occupancy is None:
        return features
    room, relief = _room(problem, state.occupancy)
    return features._replace(room=room[0], relief=relief[0])


def backlogs(problem: Problem, state: State) -> Float[Array, "devices"]:
    """Returns when each device would finish the work that it can expect."""
    work = state.work_left / cost_rule.total_speed(problem)
    return problem.device_mask * (state.clock + (work if state.backlog is None else state.backlog))


def _room(
    problem: Problem, occupancy: memory.Occupancy
) -> tuple[Float[Array, "ops devices"], Float[Array, "ops devices"]]:
    """Returns the share of each device that would be in use, negated, and the op's part in it."""
    before = jnp.maximum(memory.total(occupancy.room), 0)
    after = jnp.maximum(memory.room_after(problem, occupancy.room), 0)
    share = jnp.minimum(after / memory.tables(problem).capacity, 1)
    return problem.graph.layout.fence((share - 1, (after - before) / (after + before + 1)))
