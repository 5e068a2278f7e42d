"""Scores a set of candidates as the paper's tables do, or on a target."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from jaxsched.gflownet.padded import padding
from jaxsched.gflownet.padded.tensors import Plan, Problem
from jaxsched.problem.hardware import expand
from jaxsched.problem.result import Result
from jaxsched.problem.schedule import speedup, without_limits
from jaxsched.runtime import batching, buckets, settings, sharding, trees
from jaxsched.runtime.batching import Batches, Rows
from jaxsched.runtime.kernels import Call, Kernel
from jaxsched.search import defaults, measuring
from jaxsched.search.analysis import diversity as metrics
from jaxsched.search.measuring import Target
from jaxsched.search.targets import simulated
from jaxsched.solvers import pools
from jaxsched.solvers.interface import Job, Pool
from jaxsched.utils.errors import InputError, check_integer

_FEWEST_SLOTS = 128  # so that any `top_k` up to the default shares a compilation
_CPU_SETS, _ACCELERATOR_SETS = 1, 64  # in a call
_MOST_CELLS = 2**21  # sets x schedules x ops


def evaluate(
    result: Result,
    targets: Sequence[str] | str | Target | None = None,
    *,
    seed: int = 0,
    budget: int | None = None,
) -> dict[str, float]:
    """Returns the candidates' speedups and diversity, and measures them again if asked.

    Args:
      result: The candidates.
      targets: The name of a simulated target, or several; by default all that apply to the graph.
        Or any target that `schedule` takes.
      seed: Decides the true runtimes of `noisy_runtimes`.
      budget: How many candidates such a target measures, by default 8: `result.best`, and then
        the fastest by what was measured before, or else by the model.

    Returns:
      `best` and `mean`, the speedups under the result's own hardware model; the best speedup on
      each simulated target, under its name; and the mean pairwise distances `ged`, `d_inv` and
      `d_sen`. With another target, `measured` is the new time of `result.best`, unless that failed,
      and `fastest` is the least time, which is that of the candidate at `fastest_index`.

    Raises:
      TargetError: The target failed five times in a row, or every time.
    """
    graph, candidates = result.graph, result.candidates
    if budget is not None and not callable(targets):
        raise InputError("budget needs a target that is no simulation's name")
    budget = defaults.SWEEP_BUDGET if budget is None else check_integer("budget", budget, 1)
    speedups = [candidate.speedup for candidate in candidates]
    scores = {"best": max(speedups), "mean": float(np.mean(speedups))}
    job = Job(graph, without_limits(expand(result.hardware, result.num_devices)))
    plans = pools.from_device_lists(job, [candidate.devices for candidate in candidates])
    if callable(targets):
        scores |= _measured(result, job, plans, measuring.prepared(targets, graph), budget)
    else:
        scores |= _simulated(result, padding.unpad(graph, plans), targets, seed)
    with settings.isolated():
        return scores | diversities([job.problem], [plans], len(candidates), job.mesh)[0]


def _simulated(
    result: Result, steps: simulated.Steps, names: Sequence[str] | str | None, seed: int
) -> dict[str, float]:
    graph, scores = result.graph, {}
    if names is None:
        names = [n for n in simulated.NAMES if n != "bandwidth_limited" or graph.sizes.any()]
    for name in [names] if isinstance(names, str) else names:
        target = simulated.SimulatedTarget(graph, name, seed, kinds=result.hardware.kinds)
        scores[name] = speedup(
            graph, float(simulated.replay_steps(target, result.num_devices, steps).min())
        )
    return scores


def _measured(
    result: Result, job: Job, plans: Plan, target: Target, budget: int
) -> dict[str, float]:
    candidates, best = result.candidates, result.best
    rows = sorted(
        range(len(candidates)),
        key=lambda row: (candidates[row] is not best, candidates[row].measured or math.inf),
    )[:budget]
    pool = Pool.of("", plans, np.zeros(len(candidates)))
    pool = pool._replace(source=np.array([candidate.source for candidate in candidates]))
    shortlist = measuring.Shortlist(job, None, target)
    entries = shortlist.add(trees.rows(pool, rows))
    shortlist.spend(target, so_far=lambda: None)
    times = {row: entry.mean for row, entry in zip(rows, entries, strict=True) if entry.values}
    fastest = min(times, key=times.__getitem__)
    own = {"measured": times[rows[0]]} if rows[0] in times else {}
    return own | {"fastest": times[fastest], "fastest_index": fastest}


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
