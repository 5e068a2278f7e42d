"""Samples graphs x temperatures x samples in one vmapped call."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxsched.core import batching, padding, sharding
from jaxsched.core.padding import Problem
from jaxsched.core.simulator import Plan
from jaxsched.models.policy import Policy, op_bucket
from jaxsched.problem import limits
from jaxsched.problem.errors import InputError, check_integer, check_number
from jaxsched.problem.files import PathLike
from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import Hardware
from jaxsched.samplers import gflownet, pools
from jaxsched.samplers.interface import Job, Pool
from jaxsched.search import evaluation
from jaxsched.search.arguments import check_samples, make_job
from jaxsched.search.session import PROXY
from jaxsched.training import weights

FORMAT_VERSION = 1
TEMPERATURES = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1)
# Past about a gigabyte of state, the one call becomes several of the same shape.
_CELLS_PER_CALL = 2**27


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Sweep:
    """The outcome of `sweep`.

    Attributes:
      temperatures: As given.
      speedups: Every sample's speedup, in float32.
      rows: For each graph (by its index) and temperature: the `best` and `mean` speedup of all
        samples, how many are `distinct`, and `ged`, `d_inv` and `d_sen` of the best `top_k`.
    """

    temperatures: tuple[float, ...]
    speedups: Float[np.ndarray, "graphs temperatures samples"] = dataclasses.field(repr=False)
    rows: list[dict[str, float]] = dataclasses.field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Returns the content of a sweep file."""
        return {"format_version": FORMAT_VERSION, "rows": self.rows}


def sweep(
    graphs: Graph | Sequence[Graph],
    temperatures: Sequence[float] = TEMPERATURES,
    *,
    num_devices: int | None = None,
    hardware: Hardware = PROXY,
    samples: int = 256,
    top_k: int = 100,
    seed: int = 0,
    checkpoint: PathLike | None = None,
) -> Sweep:
    """Shows how the policy trades speedup for diversity as the temperature rises.

    `samples` is per graph and temperature; the other arguments are those of `schedule`. New
    temperatures, and new graphs of the same bucket, reuse the compiled call.
    """
    graphs = list(graphs) if isinstance(graphs, list | tuple) else [graphs]  # type: ignore[list-item]
    temperatures = tuple(check_number("each temperature", t, positive=True) for t in temperatures)
    if not graphs or not temperatures:
        raise InputError("a sweep needs at least one graph and one temperature")
    jobs = [make_job(graph, num_devices, hardware, None, checkpoint) for graph in graphs]
    total = check_integer("samples", samples, 1) * len(graphs) * len(temperatures)
    check_samples(max(graphs, key=lambda graph: graph.num_ops), total)
    check_integer("top_k", top_k, 1)
    check_integer("seed", seed, 0, limits.MAX_SEED)

    policy = weights.load(checkpoint)
    problems = pad_alike(policy, jobs)
    plans, makespans = draw(policy, problems, temperatures, samples, seed)
    speedups, rows = np.ones(makespans.shape, np.float32), []
    for index, job in enumerate(jobs):
        makespan, values = makespans[index], speedups[index]
        work = job.graph.total_runtime / padding.units(job.graph, job.machine).time
        np.divide(work, makespan, out=values, where=makespan > 0)
        ranked = [
            _ranked(job, batching.rows(plans, (index, column)), makespan[column])
            for column in range(len(temperatures))
        ]
        leaders = [batching.rows(found, slice(top_k)) for found in ranked]
        distances = evaluation.diversity(
            batching.rows(problems, index), leaders, min(top_k, samples)
        )
        rows += [
            {
                "graph": index,
                "temperature": temperature,
                "best": float(values[column].max()),
                "mean": float(values[column].mean()),
                "distinct": len(ranked[column].order),
                **distances[column],
            }
            for column, temperature in enumerate(temperatures)
        ]
    return Sweep(temperatures=temperatures, speedups=speedups, rows=rows)


def _ranked(job: Job, plans: Plan, makespan: Float[np.ndarray, "samples"]) -> Plan:
    return pools.best(job, Pool.of("gflownet", plans, makespan), len(makespan)).plans


def pad_alike(policy: Policy, jobs: Sequence[Job]) -> Problem:
    """Returns the jobs' problems, padded to the largest graph's bucket and stacked."""
    for job in jobs:
        gflownet.check_fits(policy, job)
    ops = op_bucket(policy.config, max(job.graph.num_ops for job in jobs))
    edges = padding.edge_bucket(ops, max(len(job.graph.edges) for job in jobs))
    return batching.stack([padding.pad(j.graph, j.machine, ops=ops, edges=edges) for j in jobs])


def draw(
    policy: Policy, problems: Problem, temperatures: Sequence[float], samples: int, seed: int
) -> tuple[Plan, Float[np.ndarray, "graphs temperatures samples"]]:
    """Returns the plans and their makespans."""
    count, ops = problems.costs.runtime.shape
    per_sample = ops * (problems.costs.slowness.shape[1] + 8)
    if policy.config.policy == "stepwise":
        per_sample = 32 * ops**2
    block = min(samples, max(1, _CELLS_PER_CALL // per_sample))
    shape = count, len(temperatures), -(-samples // block)
    graph, column, part = np.indices(shape, np.int32).reshape(3, -1)
    mesh, sigmas = sharding.default_mesh(), gflownet.as_float32(temperatures)

    def kernel(row: np.ndarray) -> Any:
        batch = batching.rows(problems, graph[row])
        if count == 1:  # sharing the one graph makes every lookup cheaper
            batch = batch._replace(graph=batching.rows(problems.graph, 0))
        numbers = np.uint32(seed), column[row], part[row] * block
        return gflownet.draw(policy, batch, sigmas[column[row]], *numbers, block=block, mesh=mesh)

    per_row = block * per_sample + 16 * ops * min(ops, 256) + ops**2
    drawn = batching.in_pieces(
        kernel, np.arange(len(graph)), min(len(graph), max(1, _CELLS_PER_CALL // per_row))
    )
    return jax.tree.map(
        lambda leaf: leaf.reshape(*shape[:2], -1, *leaf.shape[2:])[:, :, :samples], drawn
    )
