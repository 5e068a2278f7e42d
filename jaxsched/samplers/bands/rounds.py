"""One round of the policy in a band. All large graphs share this kernel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from jaxsched.env import construction, environment, resampling, resuming
from jaxsched.env.construction import Action
from jaxsched.env.environment import State
from jaxsched.env.resuming import Fates, Received, Standing
from jaxsched.env.tensors import Plan, Problem
from jaxsched.models import rollout
from jaxsched.models.cached.description import Description
from jaxsched.models.interface import Uniforms
from jaxsched.models.policy import Policy
from jaxsched.runtime import sharding
from jaxsched.runtime.kernels import Kernel
from jaxsched.samplers.bands.cutting import STRIDE, Band
from jaxsched.samplers.bands.history import Round
from jaxsched.samplers.blocks import SampleBlock


class Shared(NamedTuple):
    """What all blocks of a round share."""

    policy: Policy
    band: Band
    seed: Int[Array, ""]
    speedup_per_time: Float[Array, ""]  # that the whole graph loses to a delay
    is_last: Bool[Array, ""]


class Entering(NamedTuple):
    """What a block brings to a round. In all but `block`, the samples are the last axis."""

    block: SampleBlock  # with the band's runtimes
    fates: Fates
    received: Received
    standing: Standing


@Kernel
def advance(
    shared: Shared, rows: Entering, *, resampled: bool, mesh: Mesh
) -> tuple[Round, Standing, Float[Array, "blocks samples"]]:
    """Takes `STRIDE` steps in each sample. Also returns the makespans so far."""

    def advance_block(shared: Shared, row: Entering) -> tuple[Round, Standing, Array]:
        problem = Problem(shared.band.graph, row.block.costs)
        states, steps, description = _roll_out(problem, shared, row)
        suspend = jax.vmap(resuming.suspend, (None, 0, -1), -1)
        (fates, standing), parents = suspend(problem, states, row.fates), None
        if resampled:
            parents = resampling.parents(problem, description.downstream.path, states)
            parents = jnp.where(shared.is_last, jnp.arange(len(parents)), parents)
            standing = jax.tree.map(lambda leaf: leaf[..., parents], standing)
        makespan = jax.vmap(environment.makespan, (None, 0))(problem, states)
        return Round(fates, steps, parents), standing, makespan

    return sharding.map_local_rows(advance_block, shared, rows, mesh)


def _roll_out(problem: Problem, shared: Shared, row: Entering) -> tuple[State, Plan, Description]:
    band, network, samples = shared.band, shared.policy.network(), row.fates.device.shape[-1]
    context = network.encode(problem, row.block.temperature, shared.speedup_per_time)  # type: ignore[call-arg]

    def choose(state: State, inputs: tuple[Uniforms, Array]) -> Action:
        uniforms, due = inputs
        op, device, _ = network.act(problem, context, resuming.insisting(state, due), uniforms)
        return Action(op, device)

    key = jax.random.fold_in(jax.random.key(shared.seed), band.round)
    keys = row.block.sample_keys(key, samples)
    by_step = rollout.uniforms(STRIDE, keys), jnp.tile(band.due, (samples, 1))
    states = jax.vmap(resuming.resume, (None, -1, -1, -1))(problem, *row[1:])
    states, steps = construction.carry_on(problem, choose, states, band.num_scheduled, by_step)
    steps = steps._replace(order=problem.graph.layout.take(band.op, steps.order))
    return states, steps, context.description
