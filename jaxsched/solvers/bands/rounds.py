"""One round of the policy in a band. All large graphs share this kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxsched.gflownet import environment, rollout
from jaxsched.gflownet.environment import State
from jaxsched.gflownet.padded.tensors import Plan, Problem
from jaxsched.gflownet.policies.cached.records import Context
from jaxsched.gflownet.policies.interface import Biases, Uniforms
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.gflownet.sampling import construction, resampling, resuming
from jaxsched.gflownet.sampling.construction import Action, Trajectory
from jaxsched.gflownet.sampling.resuming import Assignments, DeviceState, Received
from jaxsched.runtime import sharding
from jaxsched.runtime.kernels import Kernel
from jaxsched.solvers.bands.cutting import STRIDE, Band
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
    biases: Biases | None = None  # of the band's ops, in active search


class Sensitivity(NamedTuple):
    """What active search needs to know of a round."""

    log_forward: Float[Array, "*rounds samples"]
    gradient: Biases  # of that, for each sample
    scale: Float[Array, "*rounds"]  # of the policy's learned terms


for _kind in (Biases, Sensitivity):
    jax.export.register_namedtuple_serialization(
        _kind, serialized_name=f"jaxsched.{_kind.__name__}"
    )


class Entering(NamedTuple):
    """What a block brings to a round. In all but `block`, the samples are the last axis."""

    block: SampleBlock  # with the band's runtimes
    assigned: Assignments
    received: Received
    devices: DeviceState


@Kernel
def advance(
    shared: Shared, rows: Entering, *, resampled: bool, mesh: Mesh
) -> tuple[Round, DeviceState, Float[Array, "blocks samples"], Sensitivity | None]:
    """Takes `STRIDE` steps in each sample. Also returns the makespans so far."""

    def advance_block(shared: Shared, row: Entering) -> tuple:
        problem = Problem(shared.band.graph, row.block.costs)
        states, taken, context = _roll_out(problem, shared, row)
        steps = Plan(problem.graph.layout.take(shared.band.op, taken.op.T), taken.device.T)
        suspend = jax.vmap(resuming.suspend, (None, 0, -1), -1)
        (assigned, devices), parents = suspend(problem, states, row.assigned), None
        if resampled:
            parents = resampling.parents(problem, context.description.downstream.path, states)
            parents = jnp.where(shared.band.is_last, jnp.arange(len(parents)), parents)
            devices = jax.tree.map(lambda leaf: leaf[..., parents], devices)
        makespan = jax.vmap(environment.makespan, (None, 0))(problem, states)
        sensitivity = shared.biases and _sensitivity(problem, shared.band, context, taken)
        return Round(assigned, steps, parents), devices, makespan, sensitivity

    return sharding.map_local_rows(
        advance_block, shared._replace(band=shared.band.get()), rows, mesh
    )


def _roll_out(problem: Problem, shared: Shared, row: Entering) -> tuple[State, Trajectory, Context]:
    band, network, samples = shared.band, shared.policy.network(), row.assigned.device.shape[-1]
    context = network.encode(problem, row.block.temperature, shared.constants.speedup_per_time)  # type: ignore[call-arg]
    context = context._replace(biases=shared.biases)

    def choose(state: State, inputs: tuple[Uniforms, Array]) -> Action:
        uniforms, due = inputs
        state = resuming.restricted_to(problem.graph.layout, state, due)
        action = network.act(problem, context, state, uniforms)
        return action if shared.biases else action._replace(seen=None)

    key = jax.random.fold_in(jax.random.key(shared.constants.seed), band.round)
    keys = row.block.sample_keys(key, samples)
    by_step = rollout.uniforms(STRIDE, keys), jnp.tile(band.due, (samples, 1))
    states = jax.vmap(resuming.resume, (None, -1, -1, -1))(problem, *row[1:])
    steps = band.num_scheduled + jnp.arange(STRIDE, dtype=jnp.int32)
    return *construction.extend(problem, choose, states, steps, by_step=by_step), context


def _sensitivity(problem: Problem, band: Band, context: Context, taken: Trajectory) -> Sensitivity:
    from jaxsched.gflownet.training import active  # Optax is needed only to trace

    def log_forward(change: Biases, one: Trajectory) -> Float[Array, ""]:
        is_real = band.num_scheduled + jnp.arange(STRIDE) < band.graph.num_ops
        return jnp.sum(active.recorded_log_forward(problem, one, change), where=is_real)

    no_change = jax.tree.map(jnp.zeros_like, context.biases)
    values, gradients = jax.vmap(jax.value_and_grad(log_forward), (None, 0))(no_change, taken)
    return Sensitivity(values, gradients, context.scale)
