"""The calls that jaxsched makes on a mesh, built by its own code but never run."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxsched import TrainConfig
from jaxsched.runtime import batching, sharding, trees
from jaxsched.runtime.kernels import Call, Kernel
from jaxsched.env.tensors import Plan, Problem
from jaxsched.models.policy import Policy
from jaxsched.samplers import gflownet, simulation
from jaxsched.samplers.heuristics import heft, list_scheduling, priorities
from jaxsched.samplers.local_search import refining
from jaxsched.samplers.interface import Job, Pool, Request
from jaxsched.training import trainer, update, weights

SAMPLES = 4096


@dataclasses.dataclass(frozen=True)
class Workload:
    """Work, and the scale at which jaxsched first tries it."""

    cut: batching.Cut
    scale: int


def sampling(job: Job, policy: Policy | None = None) -> Workload:
    """The policy's samples."""
    inputs = policy or weights.load(), job, job.problem.graph, job.nominal, Request(SAMPLES, 0)
    return Workload(functools.partial(gflownet.work, *inputs), job.lanes)


def _priorities(rule: priorities.Rule, samples: int, job: Job) -> Workload:
    inputs = rule, "", job, job.problem.graph, job.nominal, Request(samples, 0)
    return Workload(functools.partial(priorities.work, *inputs), job.lanes)


def simulating(job: Job) -> Workload:
    """One tile of plans by variants, as in hedging and fitting."""
    height, width = simulation.tile_shape(job.mesh)
    costs = simulation.trailing(trees.rows(job.nominal, np.zeros(width, int)))
    problem = Problem(job.problem.graph, costs)
    return Workload(functools.partial(simulation.work, problem, _plan(job), job.mesh), height)


def local_search(job: Job) -> Workload:
    """One call's chains, as they run where JAX has no CPU to give them."""
    chains = refining.start_chains(job.nominal, Pool.of("", _plan(job), np.zeros(1)))
    chains = trees.rows(chains, np.zeros(refining.BATCHED_CHAINS, int))
    cut = functools.partial(refining.work, job.problem.graph, job.mesh, chains, 1, 0)
    return Workload(cut, min(refining.BATCHED_CHAINS, job.lanes * job.mesh.size))


def training(config: TrainConfig, mesh: Mesh) -> Workload:
    """One step, whose size is the caller's to choose."""
    recipe, key = trainer.recipe(config), jax.random.key(0)
    learner = jax.eval_shape(lambda: update.start(recipe, Policy.untrained(config.model, key), key))
    call = Kernel(update.update.__wrapped__).bind(  # type: ignore[attr-defined]
        learner, trainer.batch_at(config, None, 0), recipe=recipe, mesh=mesh
    )
    return Workload(lambda _: batching.Work(1, 1, lambda _: call), 1)


def lower(call: Call) -> jax.stages.Lowered:
    """Lowers a call for its mesh, whose devices need not exist."""
    everywhere = sharding.everywhere(call.static["mesh"])

    def describe(leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=everywhere)

    return call.kernel.jitted.lower(*jax.tree.map(describe, call.arguments), **call.static)


def _plan(job: Job) -> Plan:
    order: Any = np.arange(job.problem.shape[0], dtype=np.int32)[None]
    return Plan(order, np.zeros_like(order))


SCHEDULING: dict[str, Callable[[Job], Workload]] = {
    "sampling": sampling,
    "simulation": simulating,
    "local search": local_search,
    "noisy list": functools.partial(_priorities, list_scheduling.rule, SAMPLES),
    "HEFT": functools.partial(_priorities, heft.rule, 1),
}
