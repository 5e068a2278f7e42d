"""Scores a set of candidates as the paper's tables do."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsched.analysis import diversity as metrics
from jaxsched.env.tensors import Plan, Problem
from jaxsched.problem.hardware import expand
from jaxsched.problem.result import Result
from jaxsched.problem.schedule import speedup
from jaxsched.runtime import buckets, settings, trees
from jaxsched.runtime.kernels import Kernel
from jaxsched.samplers import pools
from jaxsched.samplers.interface import Job
from jaxsched.targets import simulated

_FEWEST_SLOTS = 128  # so that any `top_k` up to the default shares a compilation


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
    return scores | diversity(job.problem, plans, len(candidates))


def diversity(problem: Problem, plans: Plan, most: int) -> dict[str, float]:
    """Returns the measures of `diversity` for a set of at most `most` plans."""
    slots, count = np.arange(max(_FEWEST_SLOTS, buckets.power_of_two(most))), len(plans.order)
    found = _diversity(problem, trees.rows(plans, slots % count), slots < count)
    return dict(zip(metrics.Diversity._fields, found.tolist(), strict=True))


@Kernel
def _diversity(problem: Problem, plans: Plan, real: Bool[Array, "schedules"]) -> Float[Array, "3"]:
    return jnp.stack(metrics.diversity(problem, plans, real))
