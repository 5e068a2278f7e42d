"""The calls that jaxsched makes on a mesh, built by its own code but never run."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxsched import TrainConfig
from jaxsched.env.tensors import Plan, Problem
from jaxsched.models.policy import Policy
from jaxsched.runtime import batching, sharding, trees
from jaxsched.runtime.kernels import Call, Kernel
from jaxsched.samplers import gflownet, simulation
from jaxsched.samplers.heuristics import heft, list_scheduling, priorities
from jaxsched.samplers.interface import Job, Request
from jaxsched.training import trainer, update, weights

SAMPLES = 4096


@dataclasses.dataclass(frozen=True)
class Workload:
    """Work in batches, and the scale at which jaxsched first tries it."""

    batcher: batching.Batcher
    scale: int


def sampling(job: Job, policy: Policy | None = None) -> Workload:
    """The policy's samples."""
    inputs = policy or weights.load(), job, job.problem.graph, job.nominal, Request(SAMPLES, 0)
    return Workload(functools.partial(gflownet.batches, *inputs), job.lanes)


def _priorities(rule: priorities.Rule, samples: int, job: Job) -> Workload:
    inputs = rule, "", job, job.problem.graph, job.nominal, Request(samples, 0)
    return Workload(functools.partial(priorities.batches, *inputs), job.lanes)


def simulating(job: Job) -> Workload:
    """One tile of plans by variants, as in hedging and fitting."""
    height, width = simulation.tile_shape(job.mesh)
    costs = simulation.trailing(trees.rows(job.nominal, np.zeros(width, int)))
    problem = Problem(job.problem.graph, costs)
    return Workload(functools.partial(simulation.batches, problem, _plan(job), job.mesh), height)


def training(config: TrainConfig, mesh: Mesh) -> Workload:
    """One step, whose size is the caller's to choose."""
    recipe, key = trainer.recipe(config), jax.random.key(0)
    learner = jax.eval_shape(lambda: update.start(recipe, Policy.untrained(config.model, key), key))
    call = Kernel(update.update.__wrapped__).bind(  # type: ignore[attr-defined]
        learner, trainer.batch_at(config, None, 0), recipe=recipe, mesh=mesh
    )
    return Workload(lambda _: batching.Batches(1, 1, lambda _: call), 1)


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
    "noisy list": functools.partial(_priorities, list_scheduling.rule, SAMPLES),
    "HEFT": functools.partial(_priorities, heft.rule, 1),
}
