"""The calls that jaxsched makes on a mesh, built by its own code but never run."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxsched import Graph, TrainConfig
from jaxsched.gflownet import update
from jaxsched.gflownet.padded.tensors import Plan, Problem
from jaxsched.gflownet.policies import weights
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.gflownet.training import trainer
from jaxsched.runtime import batching, kernels, sharding, trees
from jaxsched.runtime.kernels import Call, Loop
from jaxsched.search.analysis import grid, sweeps
from jaxsched.solvers import gflownet, simulation
from jaxsched.solvers.heuristics import noisy_list
from jaxsched.solvers.interface import Job, Request

SAMPLES = 4096


@dataclasses.dataclass(frozen=True)
class Workload:
    """Work in batches, and the scale at which jaxsched first tries it."""

    batcher: batching.Batcher
    scale: int


def sampling(job: Job, policy: Policy | None = None, resampled: bool = False) -> Workload:
    """The policy's samples."""
    inputs = policy or weights.load(), job, job.nominal, Request(SAMPLES, 0), resampled
    return Workload(*gflownet.sampling(*inputs)[:2])


def _sweep(job: Job) -> Workload:
    """As many graphs as fill a call, at the default temperatures."""
    policy, samples = weights.load(), 256
    (places, *_) = grid.groups(policy, [job] * 64, samples * len(sweeps.TEMPERATURES))
    work = grid.of_group(policy, [job] * len(places), sweeps.TEMPERATURES, Request(samples, 0))
    return Workload(work.batches, work.lanes)


def _noisy_list(job: Job) -> Workload:
    inputs = noisy_list.rule, "", job, job.problem.graph, job.nominal, Request(SAMPLES, 0)
    return Workload(functools.partial(noisy_list.batches, *inputs), job.lanes)


def simulating(job: Job) -> Workload:
    """One tile of plans by variants, as in hedging and fitting."""
    height, width = simulation.tile_shape(job.mesh)
    costs = simulation.trailing(trees.rows(job.nominal, np.zeros(width, int)))
    problem = Problem(job.problem.graph, costs)
    return Workload(functools.partial(simulation.batches, problem, _plan(job), job.mesh), height)


def training(
    config: TrainConfig, mesh: Mesh, graphs: Sequence[Graph] | None = None, step: int = 0
) -> Workload:
    """One step, whose size is the caller's to choose."""
    recipe, key = trainer.recipe(config), jax.random.key(0)
    learner = jax.eval_shape(lambda: update.start(recipe, Policy.untrained(config.model, key), key))
    call = trainer.call(config, learner, trainer.batch_at(config, graphs, step), mesh)
    return Workload(lambda _: batching.Batches(1, 1, lambda _: call), 1)


def calls(work: Call | Loop) -> list[Call]:
    """Returns one call of each kind that `work` makes, as shapes on devices that need not exist."""
    found = []

    def note(call: Call) -> Any:
        def describe(leaf: Any) -> jax.ShapeDtypeStruct:
            is_placed = isinstance(leaf, jax.ShapeDtypeStruct) and leaf.sharding
            where = leaf.sharding if is_placed else sharding.everywhere(call.static["mesh"])
            return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=where)

        found.append(call._replace(arguments=jax.tree.map(describe, call.arguments)))
        return trace(found[-1]).out_info

    kernels.dry_run(work, note)
    return list({call.kernel: call for call in found}.values())


def trace(call: Call) -> jax.stages.Traced:
    """Traces a call for its mesh."""
    return call.kernel.jitted.trace(*call.arguments, **call.static)


def _plan(job: Job) -> Plan:
    order: Any = np.arange(job.problem.shape[0], dtype=np.int32)[None]
    return Plan(order, np.zeros_like(order))


SCHEDULING: dict[str, Callable[[Job], Workload]] = {
    "sampling": sampling,
    "resampling": functools.partial(sampling, resampled=True),
    "sweep": _sweep,
    "simulation": simulating,
    "noisy list": _noisy_list,
}
