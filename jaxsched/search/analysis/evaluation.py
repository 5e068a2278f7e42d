"""Scores a set of candidates as the paper's tables do."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from jaxsched.gflownet.padded.tensors import Plan, Problem
from jaxsched.problem.hardware import expand
from jaxsched.problem.result import Result
from jaxsched.problem.schedule import speedup
from jaxsched.runtime import batching, buckets, settings, sharding, trees
from jaxsched.runtime.batching import Batches, Rows
from jaxsched.runtime.kernels import Call, Kernel
from jaxsched.search.analysis import diversity as metrics
from jaxsched.search.targets import simulated
from jaxsched.solvers import pools
from jaxsched.solvers.interface import Job

_FEWEST_SLOTS = 128  # so that any `top_k` up to the default shares a compilation
_CPU_SETS, _ACCELERATOR_SETS = 1, 64  # in a call
_MOST_CELLS = 2**21  # sets x schedules x ops


@settings.isolated()
def evaluate(
    result: Result, targets: Sequence[str] | str | None = None, *, seed: int = 0
) -> dict[str, float]:
    """Returns the candidates' speedups and diversity.

    Args:
      result: The candidates.
      targets: The name of a simulated target, or several. By default, all that apply to the graph.
      seed: Decides the true runtimes of `noisy_runtimes`.

    Returns:
      `best` and `mean`, the speedups under the result's own hardware model; the best speedup on
      each target, under its name; and the mean pairwise distances `ged`, `d_inv` and `d_sen`.
    """
    graph, candidates = result.graph, result.candidates
    kinds, targets = result.hardware.kinds, [targets] if isinstance(targets, str) else targets
    if targets is None:
        targets = [n for n in simulated.NAMES if n != "bandwidth_limited" or graph.sizes.any()]
    speedups = [candidate.speedup for candidate in candidates]
    scores = {"best": max(speedups), "mean": float(np.mean(speedups))}
    for name in targets:
        makespans = simulated.makespans(
            simulated.SimulatedTarget(graph, name, seed, kinds=kinds), candidates
        )
        scores[name] = speedup(graph, float(makespans.min()))
    job = Job(graph, expand(result.hardware, result.num_devices))
    plans = pools.from_device_lists(job, [candidate.devices for candidate in candidates])
    return scores | diversities([job.problem], [plans], len(candidates), job.mesh)[0]


def diversities(
    problems: Sequence[Problem], sets: Sequence[Plan], most: int, mesh: Mesh
) -> list[dict[str, float]]:
    """Returns the measures of `diversity` for each set of at most `most` plans, in few calls."""
    slots = np.arange(max(_FEWEST_SLOTS, buckets.power_of_two(most)))
    mesh = sharding.local_mesh() if jax.process_count() > 1 else sharding.mesh_of(mesh.devices[:1])
    at_once = _CPU_SETS if sharding.is_cpu(mesh) else _ACCELERATOR_SETS
    size = int(np.clip(_MOST_CELLS // (len(slots) * problems[0].shape[0]), 1, at_once))

    def row(number: int) -> tuple[Problem, Plan, np.ndarray]:
        count = len(sets[number].order)
        return problems[number], trees.rows(sets[number], slots % count), slots < count

    def call(rows: Rows) -> Call:
        return _diversity.bind(*trees.stack(list(map(row, rows))), mesh=mesh)

    found = np.concatenate(batching.run(lambda _: Batches(len(sets), size, call), 1, mesh))
    return [dict(zip(metrics.Diversity._fields, one, strict=True)) for one in found.tolist()]


@Kernel
def _diversity(
    problems: Problem, plans: Plan, real: Bool[Array, "sets schedules"], *, mesh: Mesh
) -> Float[Array, "sets 3"]:
    return jnp.stack(jax.vmap(metrics.diversity)(problems, plans, real), axis=1)
