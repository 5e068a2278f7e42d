"""Samples graphs x temperatures x samples in vmapped calls of one shape."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsched.analysis import evaluation
from jaxsched.env import padding
from jaxsched.env.memory import DEAD_END
from jaxsched.env.tensors import Plan, Problem
from jaxsched.models.policy import Policy, op_bucket
from jaxsched.problem.constraints import is_limited
from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import PROXY, Hardware
from jaxsched.runtime import batching, settings, sharding, trees
from jaxsched.runtime.batching import Batches, Rows
from jaxsched.runtime.kernels import Call, Loop
from jaxsched.samplers import gflownet, pools
from jaxsched.samplers.bands import banded, cutting
from jaxsched.samplers.blocks import SampleBlock
from jaxsched.samplers.interface import Job, Pool, Request
from jaxsched.search import defaults
from jaxsched.search.options import Options, check_samples
from jaxsched.training import weights
from jaxsched.utils.errors import InputError, check_number
from jaxsched.utils.files import PathLike

FORMAT_VERSION = 2  # adds `dead_ends`. A sweep with no memory limit is still version 1.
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
    """

    temperatures: tuple[float, ...]
    speedups: Float[np.ndarray, "graphs temperatures samples"] = dataclasses.field(repr=False)
    rows: list[dict[str, float]] = dataclasses.field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Returns the content of a sweep file."""
        is_limited = any("dead_ends" in row for row in self.rows)
        return {"format_version": FORMAT_VERSION if is_limited else 1, "rows": self.rows}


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

    outcomes = _draw_each(
        weights.load(checkpoint), jobs, temperatures, Request(samples, options.seed)
    )
    speedups, rows = np.ones((len(jobs), len(temperatures), samples), np.float32), []
    for index, job in enumerate(jobs):
        (problem, plans, makespan), values = outcomes[job], speedups[index]
        work = job.graph.total_runtime / job.units.time
        np.divide(work, makespan, out=values, where=makespan > 0)
        values *= makespan < DEAD_END
        drawn = [
            Pool.of("gflownet", trees.rows(plans, column), makespan[column])
            for column in range(len(temperatures))
        ]
        pools.check_any_fits(job, trees.concatenate(drawn))
        for temperature, pool, found in zip(temperatures, drawn, values, strict=True):
            figures = _figures(job, problem, pool, found, options.top_k)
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


def _draw_each(
    policy: Policy, jobs: Sequence[Job], temperatures: Sequence[float], request: Request
) -> dict[Job, tuple[Problem, Plan, Float[np.ndarray, "temperatures samples"]]]:
    """Small graphs share calls. Each large one has its own band."""
    outcomes, small = {}, [job for job in jobs if not gflownet.is_banded(policy, job)]
    if small:
        problems = pad_alike(policy, small)
        drawn = problems, *draw(policy, problems, temperatures, request.samples, request.seed)
        outcomes = {job: trees.rows(drawn, index) for index, job in enumerate(small)}
    for job in jobs:
        if job not in outcomes:
            drawer = functools.partial(
                _in_bands, sharding.place(policy, job.all_devices), job, request
            )
            found = _draw_grid(drawer, 1, temperatures, request.samples, banded.lanes(job))
            outcomes[job] = job.problem, *trees.rows(found, 0)
    return outcomes


def pad_alike(policy: Policy, jobs: Sequence[Job]) -> Problem:
    """Returns the jobs' problems, padded to the largest graph's bucket and stacked."""
    for job in jobs:
        gflownet.check_fits(policy, job)
    ops = op_bucket(policy.config, max(job.graph.num_ops for job in jobs))
    return padding.pad_alike([job.graph for job in jobs], [job.machine for job in jobs], ops=ops)


def draw(
    policy: Policy, problems: Problem, temperatures: Sequence[float], samples: int, seed: int
) -> tuple[Plan, Float[np.ndarray, "graphs temperatures samples"]]:
    """Returns the plans and their makespans."""
    drawer = functools.partial(_whole, policy, problems, seed)
    lanes = batching.lanes(*problems.shape, sharding.default_mesh())
    return _draw_grid(drawer, len(problems.num_ops), temperatures, samples, lanes)


class _Drawer(NamedTuple):
    """How to draw blocks of samples."""

    block: int
    most_rows: int  # on each device
    # Takes each row's graph, temperature, stream and first sample.
    call: Callable[..., Call | Loop]


def _whole(policy: Policy, problems: Problem, seed: int, samples: int, lanes: int) -> _Drawer:
    block, most_rows = gflownet.batch_shape(policy, problems.shape[0], samples, lanes)
    # Sharing the one graph makes every lookup cheaper.
    is_shared, static = (
        len(problems.num_ops) == 1,
        {"block": block, "mesh": sharding.default_mesh()},
    )
    shared, own = (trees.rows(problems.graph, 0), None) if is_shared else (None, problems.graph)

    def call(graph: Rows, *numbers: Any) -> Call:
        rows = SampleBlock(*trees.rows((own, problems.costs), graph), *numbers)
        return gflownet.draw.bind(policy, shared, np.uint32(seed), rows, **static)

    return _Drawer(block, most_rows, call)


def _in_bands(policy: Policy, job: Job, request: Request, samples: int, lanes: int) -> _Drawer:
    block, most_rows = gflownet.batch_shape(policy, cutting.OPS, samples, lanes)
    rollouts = banded.Rollouts(policy, job, request.seed, block, resampled=False)

    def call(graph: Rows, *numbers: Any) -> Loop:
        return rollouts.bind(SampleBlock(None, trees.rows(job.nominal, graph), *numbers))

    return _Drawer(block, most_rows, call)


def _draw_grid(
    drawer: Callable[[int, int], _Drawer],
    graphs: int,
    temperatures: Sequence[float],
    samples: int,
    lanes: int,
) -> tuple[Plan, Float[np.ndarray, "graphs temperatures samples"]]:
    """A row of a call is a block of one graph's samples at one temperature."""
    mesh, sigmas = sharding.default_mesh(), gflownet.as_float32(temperatures)
    parts = math.ceil(mesh.size / (graphs * len(sigmas)))  # so that every device has a row

    def batcher(lanes: int) -> Batches:
        block, most_rows, call = drawer(math.ceil(samples / parts), lanes)
        grid = np.mgrid[:graphs, : len(sigmas), 0:samples:block]
        graph, column, first = grid.astype(np.int32).reshape(3, -1)
        return Batches(
            rows=len(graph),
            size=min(sharding.shardable(len(graph), mesh), most_rows * mesh.size),
            call=lambda rows: call(*trees.rows((graph, sigmas[column], column, first), rows)),
            collect=lambda rows, drawn: trees.rows(drawn, slice(len(rows) * block)),
        )

    drawn = trees.concatenate(batching.run(batcher, lanes, mesh))
    return jax.tree.map(
        lambda leaf: leaf.reshape(graphs, len(sigmas), -1, *leaf.shape[1:])[:, :, :samples], drawn
    )
