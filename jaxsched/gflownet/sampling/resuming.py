"""Continues a rollout of a large graph in its next band.

The policy sees a band as a small graph of its own, which needs its own `State`. `resume`
builds one from what earlier bands left: where and when their ops ran, and the devices' clocks and
memory. `suspend` reads those back out.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsched.gflownet import environment
from jaxsched.gflownet.environment import State
from jaxsched.gflownet.layouts import bitset
from jaxsched.gflownet.layouts.interface import ALL, Layout
from jaxsched.gflownet.padded import cost_rule, memory
from jaxsched.gflownet.padded.cost_rule import NEVER, Inputs
from jaxsched.gflownet.padded.tensors import Costs, Memory, Problem


class Assignments(NamedTuple):
    """Where and until when some ops run."""

    device: Int[Array, "ops"]  # or -1, until the op is scheduled
    finish: Float[Array, "ops"]


class Received(NamedTuple):
    """What the edges into a band's ops have brought, and how many have brought nothing yet."""

    inputs: Inputs
    waiting_for: Int[Array, "ops"]


class DeviceState(NamedTuple):
    """The part of a `State` that is about the devices."""

    clock: Float[Array, "devices"]
    room: Float[Array, "devices 2"] | None
    overflow: Float[Array, ""] | None


def beginning(costs: Costs, limits: Memory | None) -> DeviceState:
    """Returns their state before any op."""
    clock = jnp.where(jnp.arange(len(costs.slowness)) < costs.num_devices, jnp.float32(0), NEVER)
    return (
        DeviceState(clock, None, None)
        if limits is None
        else DeviceState(clock, limits.room, jnp.float32(0))
    )


def resume(
    problem: Problem, assigned: Assignments, received: Received, devices: DeviceState
) -> State:
    """Returns the state of a band. Its `start` and `step_of` will hold only the steps to come."""
    empty, is_left = environment.reset(problem), assigned.device < 0
    ready = bitset.pack(problem.op_mask & is_left & (received.waiting_for == 0))
    backlog, occupancy = empty.backlog, None
    if backlog is not None:
        backlog = jnp.sum(is_left[:, None] * cost_rule.demand(problem), axis=0)
    if devices.room is not None and devices.overflow is not None:
        occupancy = memory.occupancy(problem, devices.room, devices.overflow, ready)
    return dataclasses.replace(
        empty,
        device=assigned.device,
        clock=devices.clock,
        **received.inputs._asdict(),
        waiting_for=received.waiting_for,
        ready=ready,
        work_left=jnp.sum(is_left * problem.runtime),
        backlog=backlog,
        occupancy=occupancy,
    )


def suspend(problem: Problem, state: State, before: Assignments) -> tuple[Assignments, DeviceState]:
    """Returns what a later band needs of a `state` that was resumed from `before`."""
    device, ops = jnp.maximum(state.device, 0), jnp.arange(problem.shape[0], dtype=jnp.int32)
    hand_offs = jax.tree.map(
        lambda table: problem.graph.layout.take_pairs(table, ops, device), state.hand_offs
    )
    finish = cost_rule.span(
        problem, state.start, Inputs(state.start, hand_offs), ALL, device
    ).finish
    held = (None, None) if state.occupancy is None else state.occupancy[:2]
    assigned = Assignments(state.device, jnp.where(before.device < 0, finish, before.finish))
    return assigned, DeviceState(state.clock, *held)


def restricted_to(layout: Layout, state: State, due: Int[Array, ""]) -> State:
    """Returns the state as a policy should see it: with no ready op but `due`, if that is one."""
    only = bitset.of(layout, len(state.ready), due[None], (due >= 0)[None]) & state.ready
    ready = jnp.where(layout.max(only) > 0, only, state.ready)
    occupancy = state.occupancy and memory.offering(state.occupancy, ready)
    return dataclasses.replace(state, ready=ready, occupancy=occupancy)
