"""Simulates many plans under many variants of the costs."""

import functools

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxsched.gflownet.padded import memory, simulator
from jaxsched.gflownet.padded.tensors import Costs, PaddedGraph, Plan, Problem
from jaxsched.runtime import batching, buckets, sharding, trees
from jaxsched.runtime.batching import Batches, Rows
from jaxsched.runtime.kernels import Call, Kernel
from jaxsched.solvers.interface import Job

# A tile is the plans on each device by the variants. A CPU's fits its cache, and an accelerator's
# fills its vectors.
_CPU_TILE, _ACCELERATOR_TILE = (32, 64), (128, 128)
_MOST_CELLS = 2**26  # a tile x ops. Only the largest graphs need a lower tile to keep to it.

# A list for each run of variants, of a tile for each run of plans. The last ones are padded.
Tiles = list[list[Float[Array, "plans variants"]]]


def cross_makespans(job: Job, plans: Plan, variants: Costs) -> Float[np.ndarray, "plans variants"]:
    """Returns the makespan of every plan under every variant."""
    columns = [np.concatenate(column) for column in tiles(job, plans, variants)]
    return np.hstack(columns)[: len(plans.order), : len(variants.runtime)]


def paired_makespans(job: Job, plans: Plan, variants: Costs) -> Float[np.ndarray, "plans"]:
    """Returns each plan's makespan under the variant in its row, penalised if it does not fit."""

    def call(rows: Rows) -> Call:
        return _paired.bind(job.structure, trees.rows((plans, variants), rows), mesh=job.mesh)

    def batcher(lanes: int) -> Batches:
        return Batches(
            len(plans.order), batching.call_size(len(plans.order), lanes, job.mesh), call
        )

    return np.concatenate(batching.run(batcher, min(job.lanes, _CPU_TILE[0]), job.mesh))


def tiles(job: Job, plans: Plan, variants: Costs) -> Tiles:
    """Returns every plan's makespan under every variant, in tiles that stay on the devices."""
    total, (height, width) = len(variants.runtime), tile_shape(job.mesh)
    height = min(height, _MOST_CELLS // buckets.power_of_two(job.problem.shape[0] * width))
    columns = []
    for first in range(0, total, width):
        costs = trailing(trees.rows(variants, np.minimum(first + np.arange(width), total - 1)))
        batcher = functools.partial(batches, Problem(job.structure, costs), plans, job.mesh)
        columns.append(batching.run(batcher, height, job.mesh))
    return columns


def tile_shape(mesh: Mesh) -> tuple[int, int]:
    """Returns the most plans on each device, and the variants, in a call."""
    return _CPU_TILE if sharding.is_cpu(mesh) else _ACCELERATOR_TILE


def trailing(variants: Costs) -> Costs:
    """Moves the axis of variants to the end, where the simulator wants it."""
    return jax.tree.map(lambda leaf: np.ascontiguousarray(np.moveaxis(leaf, 0, -1)), variants)


def batches(problem: Problem, plans: Plan, mesh: Mesh, lanes: int) -> Batches:
    """Returns the simulation of `plans`, `lanes` at once on each device."""

    def call(rows: Rows) -> Call:
        return simulate.bind(problem, trees.rows(plans, rows), mesh=mesh)

    return Batches(len(plans.order), lanes * mesh.size, call, collect=lambda _, tile: tile)


@Kernel
def simulate(problem: Problem, plans: Plan, *, mesh: Mesh) -> Float[Array, "plans *variants"]:
    """Returns the makespan of each plan."""
    return sharding.map_rows(simulator.makespan, problem, plans, mesh)


@Kernel
def _paired(graph: PaddedGraph, rows: tuple[Plan, Costs], *, mesh: Mesh) -> Float[Array, "plans"]:
    def penalised(graph: PaddedGraph, row: tuple[Plan, Costs]) -> Float[Array, ""]:
        plan, problem = row[0], Problem(graph, row[1])
        return memory.penalised(simulator.makespan(problem, plan), memory.overflow(problem, plan))

    return sharding.map_rows(penalised, graph, rows, mesh)
