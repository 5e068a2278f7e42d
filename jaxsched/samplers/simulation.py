"""Simulates many plans under many variants of the costs."""

import functools

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxsched.runtime import batching, sharding, trees
from jaxsched.env import simulator
from jaxsched.runtime.batching import Rows, Work
from jaxsched.runtime.kernels import Call, Kernel
from jaxsched.env.tensors import Costs, Plan, Problem
from jaxsched.samplers.interface import Job

# A tile is the plans on each device by the variants. A CPU's fits its cache, and an accelerator's
# fills its vectors.
_CPU_TILE, _ACCELERATOR_TILE = (32, 64), (128, 128)

# A list for each run of variants, of a tile for each run of plans. The last ones are padded.
Tiles = list[list[Float[Array, "plans variants"]]]


def cross_makespans(job: Job, plans: Plan, variants: Costs) -> Float[np.ndarray, "plans variants"]:
    """Returns the makespan of every plan under every variant."""
    columns = [np.concatenate(column) for column in tiles(job, plans, variants)]
    return np.hstack(columns)[: len(plans.order), : len(variants.runtime)]


def tiles(job: Job, plans: Plan, variants: Costs) -> Tiles:
    """The same, but left on the devices."""
    total, (height, width) = len(variants.runtime), tile_shape(job.mesh)
    columns = []
    for first in range(0, total, width):
        costs = trailing(trees.rows(variants, np.minimum(first + np.arange(width), total - 1)))
        cut = functools.partial(work, Problem(job.structure, costs), plans, job.mesh)
        columns.append(batching.run(cut, height, job.mesh))
    return columns


def tile_shape(mesh: Mesh) -> tuple[int, int]:
    """Returns the most plans on each device, and the variants, in a call."""
    return _CPU_TILE if sharding.is_cpu(mesh) else _ACCELERATOR_TILE


def trailing(variants: Costs) -> Costs:
    """Moves the axis of variants to the end, where the simulator wants it."""
    return jax.tree.map(lambda leaf: np.ascontiguousarray(np.moveaxis(leaf, 0, -1)), variants)


def work(problem: Problem, plans: Plan, mesh: Mesh, lanes: int) -> Work:
    """Returns the simulation of `plans`, `lanes` at once on each device."""

    def call(rows: Rows) -> Call:
        return simulate.bind(problem, trees.rows(plans, rows), mesh=mesh)

    return Work(len(plans.order), lanes * mesh.size, call, collect=lambda _, tile: tile)


@Kernel
def simulate(problem: Problem, plans: Plan, *, mesh: Mesh) -> Float[Array, "plans *variants"]:
    """Returns the makespan of each plan."""
    return sharding.map_rows(simulator.makespan, problem, plans, mesh)
