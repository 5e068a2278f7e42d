"""One round of the policy in a band. All large graphs share this kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxsched.gflownet import environment, rollout
from jaxsched.gflownet.environment import State
from jaxsched.gflownet.padded.tensors import Plan, Problem
from jaxsched.gflownet.policies.cached.description import Description
from jaxsched.gflownet.policies.interface import Uniforms
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.gflownet.sampling import construction, resampling, resuming
from jaxsched.gflownet.sampling.construction import Action
from jaxsched.gflownet.sampling.resuming import Assignments, DeviceState, Received
from jaxsched.runtime import sharding
from jaxsched.runtime.kernels import Kernel
from jaxsched.solvers.bands.cutting import STRIDE
from jaxsched.solvers.bands.history import Round
from jaxsched.solvers.blocks import SampleBlock


class Constants(NamedTuple):
    """What all rounds share."""

    seed: Int[Array, ""]
    speedup_per_time: Float[Array, ""]  # that the whole graph loses to a delay


class Shared(NamedTuple):
    """What all blocks of a round share."""

    policy: Policy
    band: Any  # a `Pick` of a `Band`, and inside the kernel that band
    constants: Constants


class Entering(NamedTuple):
    """What a block brings to a round. In all but `block`, the samples are the last axis."""

    block: SampleBlock  # with the band's runtimes
    assigned: Assignments
    received: Received
    devices: DeviceState


@Kernel
def advance(
    shared: Shared, rows: Entering, *, resampled: bool, mesh: Mesh
) -> tuple[Round, DeviceState, Float[Array, "blocks samples"]]:
    """Takes `STRIDE` steps in each sample. Also returns the makespans so far."""

    def advance_block(shared: Shared, row: Entering) -> tuple[Round, DeviceState, Array]:
        problem = Problem(shared.band.graph, row.block.costs)
        states, steps, description = _roll_out(problem, shared, row)
        suspend = jax.vmap(resuming.suspend, (None, 0, -1), -1)
        (assigned, devices), parents = suspend(problem, states, row.assigned), None
        if resampled:
            parents = resampling.parents(problem, description.downstream.path, states)
            parents = jnp.where(shared.band.is_last, jnp.arange(len(parents)), parents)
            devices = jax.tree.map(lambda leaf: leaf[..., parents], devices)
        makespan = jax.vmap(environment.makespan, (None, 0))(problem, states)
        return Round(assigned, steps, parents), devices, makespan

    return sharding.map_local_rows(
        advance_block, shared._replace(band=shared.band.get()), rows, mesh
    )


def _roll_out(problem: Problem, shared: Shared, row: Entering) -> tuple[State, Plan, Description]:
    band, network, samples = shared.band, shared.policy.network(), row.assigned.device.shape[-1]
    context = network.encode(problem, row.block.temperature, shared.constants.speedup_per_time)  # type: ignore[call-arg]

    def choose(state: State, inputs: tuple[Uniforms, Array]) -> Action:
        uniforms, due = inputs
        state = resuming.restricted_to(problem.graph.layout, state, due)
        return network.act(problem, context, state, uniforms)._replace(seen=None)

    key = jax.random.fold_in(jax.random.key(shared.constants.seed), band.round)
    keys = row.block.sample_keys(key, samples)
    by_step = rollout.uniforms(STRIDE, keys), jnp.tile(band.due, (samples, 1))
    states = jax.vmap(resuming.resume, (None, -1, -1, -1))(problem, *row[1:])
    steps = band.num_scheduled + jnp.arange(STRIDE, dtype=jnp.int32)
    states, taken = construction.extend(problem, choose, states, steps, by_step=by_step)
    plan = Plan(problem.graph.layout.take(band.op, taken.op.T), taken.device.T)
    return states, plan, context.description
