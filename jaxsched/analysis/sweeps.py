"""Tabulates the policy's speedup, diversity and consistency against the temperature."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsched.analysis import evaluation, grid
from jaxsched.env.memory import DEAD_END
from jaxsched.env.tensors import Problem
from jaxsched.problem.constraints import is_limited
from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import PROXY, Hardware
from jaxsched.runtime import settings, trees
from jaxsched.samplers import pools
from jaxsched.samplers.interface import Job, Pool, Request
from jaxsched.search import defaults
from jaxsched.search.options import Options, check_samples
from jaxsched.training import weights
from jaxsched.utils.errors import InputError, check_number
from jaxsched.utils.files import PathLike

FORMAT_VERSION = 3
TEMPERATURES = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Sweep:
    """The outcome of `sweep`.

    Attributes:
      temperatures: As given.
      speedups: Every sample's speedup, in float32. It is 0 for one that passes a memory limit.
      rows: For each graph (by its index) and temperature: the `best` and `mean` speedup of all
        samples, how many are `distinct`, and `ged`, `d_inv` and `d_sen` of the best `top_k`. Under
        a memory limit these are of the samples that fit, and `dead_ends` counts the others.
        `zeta_spread` is the standard deviation of `functional.zeta` over the first 64 samples: 0
        if they are drawn exactly in proportion to their reward. A graph seen in bands has none.
    """

    temperatures: tuple[float, ...]
    speedups: Float[np.ndarray, "graphs temperatures samples"] = dataclasses.field(repr=False)
    rows: list[dict[str, float]] = dataclasses.field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Returns the content of a sweep file."""
        return {"format_version": FORMAT_VERSION, "rows": self.rows}


@settings.isolated()
def sweep(
    graphs: Graph | Sequence[Graph],
    temperatures: Sequence[float] | float = TEMPERATURES,
    *,
    num_devices: int | None = None,
    hardware: Hardware = PROXY,
    samples: int = 256,
    top_k: int = defaults.TOP_K,
    seed: int = 0,
    checkpoint: PathLike | None = None,
) -> Sweep:
    """Shows how the policy trades speedup for diversity as the temperature rises.

    New temperatures, and new graphs of the same bucket, reuse the compiled call.

    >>> cold, hot = sweep(Graph(dict.fromkeys(range(12), 1)), [0.001, 1], samples=16).rows
    >>> cold["mean"] > hot["mean"]
    True

    Args:
      graphs: One graph, or a list of them.
      temperatures: The policy's sigmas, in units of speedup.
      num_devices: By default as many as `hardware` describes or the ops name, or else 4.
      hardware: The model of the hardware.
      samples: How many schedules to draw for each graph and temperature.
      top_k: Diversity is that of this many of the best.
      seed: One seed gives one result.
      checkpoint: A weights file, a training run's folder or "paper", in place of the default.

    Returns:
      Every sample's speedup, and a row of statistics for each graph and temperature.
    """
    options = Options.among(locals())
    graphs = list(graphs) if isinstance(graphs, list | tuple) else [graphs]  # type: ignore[list-item]
    given = np.ravel(np.array(temperatures, object)).tolist()
    temperatures = tuple(check_number("each temperature", t, positive=True) for t in given)
    if not graphs or not temperatures:
        raise InputError("a sweep needs at least one graph and one temperature")
    jobs, samples = [options.job(graph) for graph in graphs], options.samples
    if len({len(job.machine.speeds) for job in jobs}) > 1:
        raise InputError("these graphs name different numbers of devices; give num_devices")
    largest = max(graphs, key=lambda graph: graph.num_ops)
    check_samples(largest, samples * len(graphs) * len(temperatures))

    outcomes = grid.draw_each(
        weights.load(checkpoint), jobs, temperatures, Request(samples, options.seed)
    )
    speedups, rows = np.ones((len(jobs), len(temperatures), samples), np.float32), []
    for index, job in enumerate(jobs):
        (problem, plans, makespan, zeta), values = outcomes[job], speedups[index]
        work = job.graph.total_runtime / job.units.time
        np.divide(work, makespan, out=values, where=makespan > 0)
        values *= makespan < DEAD_END
        drawn = [
            Pool.of("gflownet", trees.rows(plans, column), makespan[column])
            for column in range(len(temperatures))
        ]
        pools.check_any_fits(job, trees.concatenate(drawn))
        for column, temperature in enumerate(temperatures):
            figures = _figures(job, problem, drawn[column], values[column], options.top_k)
            if zeta is not None:
                # It is a rough estimate, and float32's last digits depend on the batch's shape.
                figures["zeta_spread"] = float(f"{np.std(zeta[column], dtype=np.float64):.3g}")
            rows.append({"graph": index, "temperature": temperature, **figures})
    return Sweep(temperatures=temperatures, speedups=speedups, rows=rows)


def _figures(
    job: Job, problem: Problem, pool: Pool, speedups: Float[np.ndarray, "samples"], top_k: int
) -> dict[str, float]:
    """Returns one graph's statistics at one temperature, which are 0 if no sample fits."""
    fits = pool.makespan < DEAD_END
    ranked = pools.best(job, trees.rows(pool, fits), len(fits)).plans
    # One schedule alone is at no distance from any other.
    leaders = trees.rows(ranked, slice(top_k)) if fits.any() else trees.rows(pool.plans, [0])
    return {
        "best": float(speedups.max()),
        "mean": float(speedups[fits].mean()) if fits.any() else 0.0,
        "distinct": len(ranked.order),
        **evaluation.diversity(problem, leaders, min(top_k, len(fits))),
        **({"dead_ends": int(np.sum(~fits))} if is_limited(job.machine) else {}),
    }
