"""What ops and transfers cost, where an op may run, and when it starts.

Everything on the device asks here. The float64 replay and CP-SAT keep their own versions, which
makes them independent checks. An index of `ALL` keeps that axis.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsched.env.layouts.interface import ALL, Index, Neighbours
from jaxsched.env.tensors import Problem

NEVER = 1e30  # later than any real time, yet safe to subtract


def duration(problem: Problem, op: Index = ALL, device: Index = ALL) -> Float[Array, "..."]:
    """Returns how long `op` takes on `device`. A padding op takes no time."""
    take, costs = problem.graph.layout.take, problem.costs
    runtime = take(costs.runtime, op)
    time = (runtime[..., None] if device is ALL else runtime) * take(costs.slowness, device)
    if problem.graph.suitability is None:
        return time
    return time * _factor(problem, op, device)


def transfer(
    problem: Problem, size: Float[Array, "*edges"], sender: Index = ALL, receiver: Index = ALL
) -> Float[Array, "..."]:
    """Returns how long data of each `size` is under way, which within a device is no time."""
    take, costs = problem.graph.layout.take, problem.costs
    kept_axes = costs.latency.ndim - (sender is not ALL) - (receiver is not ALL)
    size = size.reshape(size.shape + (1,) * kept_axes)
    return take(costs.latency, sender, receiver) + size * take(
        costs.time_per_size, sender, receiver
    )


def allowed(problem: Problem, op: Index = ALL) -> Bool[Array, "... devices"]:
    """Returns the devices that can run `op`."""
    if problem.graph.suitability is not None:
        return problem.graph.layout.take(problem.graph.suitability.factor, op) > 0
    ops = (problem.shape[0],) if isinstance(op, slice) else jnp.shape(op)
    return jnp.broadcast_to(problem.device_mask, (*ops, problem.shape[1]))


def can_run(problem: Problem, op: Int[Array, "*n"], device: Int[Array, "*n"]) -> Bool[Array, "*n"]:
    """Returns whether each `op` can run on its `device`, which is a real one."""
    if problem.graph.suitability is None:
        return jnp.ones(op.shape, bool)
    return _factor(problem, op, device) > 0


def start_time(free: Float[Array, "..."], arrival: Float[Array, "..."]) -> Float[Array, "..."]:
    """An op starts once its device is `free` and its inputs have arrived (equation 2)."""
    return jnp.maximum(free, arrival)


def arrival_time(
    problem: Problem,
    inputs: Neighbours,
    finish: Float[Array, "ops ..."],
    device_of: Int[Array, "ops"],
    receiver: Index = ALL,
) -> Float[Array, "..."]:
    """Returns when the last of `inputs` reaches `receiver`, given where and when ops finish."""
    delay = transfer(problem, inputs.size, inputs.read(device_of), receiver)
    sent = inputs.read(finish)[:, None] if receiver is ALL else inputs.read(finish)
    real = inputs.real.reshape((-1,) + (1,) * (delay.ndim - 1))
    return jnp.max(jnp.where(real, sent + delay, 0), axis=0)


def mean_link(problem: Problem) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Returns the latency and time per size, averaged over pairs of distinct devices."""
    costs = problem.costs
    pairs = jnp.maximum(costs.num_devices * (costs.num_devices - 1), 1)
    return jnp.sum(costs.latency) / pairs, jnp.sum(costs.time_per_size) / pairs


def total_speed(problem: Problem) -> Float[Array, ""]:
    """Returns the work that all devices together do in a unit of time."""
    return jnp.sum(problem.device_mask / problem.costs.slowness)


def demand(problem: Problem, op: Index = ALL) -> Float[Array, "... devices"]:
    """Returns the time that `op` is expected to take from each device."""
    if problem.graph.suitability is None:
        runtime = problem.graph.layout.take(problem.runtime, op)
        return runtime[..., None] * problem.device_mask / total_speed(problem)
    return duration(problem, op) * problem.graph.layout.take(problem.graph.suitability.share, op)


def _factor(problem: Problem, op: Index, device: Index) -> Float[Array, "..."]:
    assert problem.graph.suitability is not None
    take, table = problem.graph.layout.take, problem.graph.suitability.factor
    if device is ALL:
        return take(table, op)
    ops = jnp.arange(len(table), dtype=jnp.int32) if op is ALL else op
    return problem.graph.layout.take_pairs(table, ops, device)  # type: ignore[arg-type]
