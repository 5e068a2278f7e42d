"""What ops and transfers cost, where an op may run, and when it starts.

Everything on the device asks here. The float64 replay and CP-SAT keep their own versions, which
makes them independent checks. An index of `ALL` keeps that axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsched.gflownet.layouts.interface import ALL, Index, Layout, Neighbours
from jaxsched.gflownet.padded.tensors import Costs, Problem

NEVER = 1e30  # later than any real time, yet safe to subtract


class Link(NamedTuple):
    """What it costs to send data from one device to another."""

    latency: Float[Array, "..."]
    time_per_size: Float[Array, "..."]

    def time(self, size: Float[Array, "..."]) -> Float[Array, "..."]:
        """Returns how long data of this size is under way."""
        return self.latency + size * self.time_per_size


class Inputs(NamedTuple):
    """What the edges into an op mean for it on a device."""

    arrival: Float[Array, "..."]  # of the last
    hand_offs: Float[Array, "..."] | None  # how many come from other devices, if that costs


class Span(NamedTuple):
    """When an op runs."""

    start: Float[Array, "..."]
    finish: Float[Array, "..."]


def duration(problem: Problem, op: Index = ALL, device: Index = ALL) -> Float[Array, "..."]:
    """Returns how long `op` takes on `device`. A padding op takes no time."""
    take, costs = problem.graph.layout.take, problem.costs
    runtime = take(costs.runtime, op)
    time = (runtime[..., None] if device is ALL else runtime) * take(costs.slowness, device)
    if problem.graph.device_runtimes is None:
        return time
    return time * _factor(problem, op, device)


def transfer(
    problem: Problem, size: Float[Array, "*edges"], sender: Index = ALL, receiver: Index = ALL
) -> Float[Array, "..."]:
    """Returns how long data of each `size` is under way, which within a device is no time."""
    take, costs = problem.graph.layout.take, problem.costs
    kept_axes = costs.latency.ndim - (sender is not ALL) - (receiver is not ALL)
    link = Link(take(costs.latency, sender, receiver), take(costs.time_per_size, sender, receiver))
    return link.time(size.reshape(size.shape + (1,) * kept_axes))


def allowed(problem: Problem, op: Index = ALL) -> Bool[Array, "... devices"]:
    """Returns the devices that can run `op`."""
    if problem.graph.device_runtimes is not None:
        return problem.graph.layout.take(problem.graph.device_runtimes.factor, op) > 0
    ops = (problem.shape[0],) if isinstance(op, slice) else jnp.shape(op)
    return jnp.broadcast_to(problem.device_mask, (*ops, problem.shape[1]))


def start_time(free: Float[Array, "..."], arrival: Float[Array, "..."]) -> Float[Array, "..."]:
    """An op starts once its device is `free` and its inputs have arrived (equation 2)."""
    return jnp.maximum(free, arrival)


def span(
    problem: Problem, free: Float[Array, "..."], inputs: Inputs, op: Index, device: Index = ALL
) -> Span:
    """Returns when `op` runs on a `device` that is `free` from then on."""
    start = start_time(free, inputs.arrival)
    finish = start + duration(problem, op, device)
    return Span(start, finish if inputs.hand_offs is None else finish + overhead(problem, inputs))


def overhead(problem: Problem, inputs: Inputs) -> Float[Array, "..."]:
    """Returns how long receiving these inputs keeps a device busy, in a problem with overhead."""
    assert problem.costs.overhead is not None and inputs.hand_offs is not None
    return problem.costs.overhead * inputs.hand_offs


def no_inputs(problem: Problem, shape: tuple[int, ...]) -> Inputs:
    """Returns the inputs of ops that have received nothing yet."""
    zeros = jnp.zeros(shape, jnp.float32)
    return Inputs(zeros, None if problem.costs.overhead is None else zeros)


def send(
    problem: Problem,
    inputs: Inputs,
    successors: Neighbours,
    finish: Float[Array, ""],
    sender: Int[Array, ""],
) -> Inputs:
    """Adds one op's outputs to the `inputs` of all ops on all devices."""
    arrives, hand_offs = finish + transfer(problem, successors.size, sender), inputs.hand_offs
    if hand_offs is not None:
        elsewhere = jnp.arange(problem.shape[1], dtype=jnp.int32) != sender
        hand_offs = successors.spread_add(hand_offs, elsewhere.astype(jnp.float32))
    return Inputs(successors.spread_max(inputs.arrival, arrives), hand_offs)


def receive(
    problem: Problem,
    inputs: Inputs,
    predecessors: Neighbours,
    finish: Float[Array, "ops ..."],
    device_of: Int[Array, "ops"],
    receiver: Index = ALL,
) -> Inputs:
    """Adds some edges to one op's `inputs`, given where and when the other ops finish.

    Hand-offs are counted for a single `receiver` only.
    """
    sender, hand_offs = predecessors.read(device_of), inputs.hand_offs
    if hand_offs is not None:
        hand_offs += jnp.sum(predecessors.real & (sender != receiver), dtype=jnp.float32)
    delay = transfer(problem, predecessors.size, sender, receiver)
    sent = predecessors.read(finish)[:, None] if receiver is ALL else predecessors.read(finish)
    real = predecessors.real.reshape((-1,) + (1,) * (delay.ndim - 1))
    arrival = jnp.max(jnp.where(real, sent + delay, 0), axis=0)
    return Inputs(jnp.maximum(inputs.arrival, arrival), hand_offs)


def sent_along(
    layout: Layout,
    costs: Costs,
    size: Float[Array, "edges"],
    sender: Int[Array, "edges samples"],
    finish: Float[Array, "edges samples"],
) -> Inputs:
    """Returns what each edge brings to each device, as [edges, devices, samples].

    One whose `sender` is -1 has brought nothing yet.
    """
    tables = costs.latency, costs.time_per_size
    link = Link(*(layout.take(table, jnp.maximum(sender, 0)).swapaxes(1, 2) for table in tables))
    is_sent, devices = sender[:, None] >= 0, jnp.arange(len(costs.slowness))[:, None]
    arrival = jnp.where(is_sent, finish[:, None] + link.time(size[:, None, None]), 0)
    hand_offs = (is_sent & (sender[:, None] != devices)).astype(jnp.float32)
    return Inputs(arrival, None if costs.overhead is None else hand_offs)


def mean_link(costs: Costs) -> Link:
    """Returns the average over pairs of distinct devices, with the overhead as part of the latency.

    Costs that are on the host stay there.
    """
    pairs = costs.num_devices * (costs.num_devices - 1) + (costs.num_devices == 1)
    latency = costs.latency.sum() / pairs
    if costs.overhead is not None:
        latency += costs.overhead * (costs.num_devices > 1)
    return Link(latency, costs.time_per_size.sum() / pairs)


def total_speed(problem: Problem) -> Float[Array, ""]:
    """Returns the work that all devices together do in a unit of time."""
    return jnp.sum(problem.device_mask / problem.costs.slowness)


def demand(problem: Problem, op: Index = ALL) -> Float[Array, "... devices"]:
    """Returns the time that `op` is expected to take from each device."""
    if problem.graph.device_runtimes is None:
        runtime = problem.graph.layout.take(problem.runtime, op)
        return runtime[..., None] * problem.device_mask / total_speed(problem)
    return duration(problem, op) * problem.graph.layout.take(
        problem.graph.device_runtimes.share, op
    )


def _factor(problem: Problem, op: Index, device: Index) -> Float[Array, "..."]:
    assert problem.graph.device_runtimes is not None
    take, table = problem.graph.layout.take, problem.graph.device_runtimes.factor
    if device is ALL:
        return take(table, op)
    ops = jnp.arange(len(table), dtype=jnp.int32) if op is ALL else op
    return problem.graph.layout.take_pairs(table, ops, device)  # type: ignore[arg-type]
