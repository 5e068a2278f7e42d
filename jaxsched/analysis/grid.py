"""Draws graphs x temperatures x samples in vmapped calls of one shape."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsched.analysis import consistency
from jaxsched.env import padding
from jaxsched.env.tensors import Plan, Problem
from jaxsched.models.policy import Policy, op_bucket
from jaxsched.runtime import batching, sharding, trees
from jaxsched.runtime.batching import Batches, Rows
from jaxsched.runtime.kernels import Call, Loop
from jaxsched.samplers import gflownet
from jaxsched.samplers.bands import banded, cutting
from jaxsched.samplers.blocks import SampleBlock
from jaxsched.samplers.interface import Job, Request


class GraphSamples(NamedTuple):
    """One graph's samples at each temperature."""

    problem: Problem
    plans: Plan
    makespan: Float[np.ndarray, "temperatures samples"]
    zeta: Float[np.ndarray, "temperatures first_samples"] | None  # a band has no backward policy


def draw_each(
    policy: Policy, jobs: Sequence[Job], temperatures: Sequence[float], request: Request
) -> dict[Job, GraphSamples]:
    """Small graphs share calls. Each large one has its own band."""
    outcomes, small = {}, [job for job in jobs if not gflownet.is_banded(policy, job)]
    if small:
        problems = pad_alike(policy, small)
        plans, makespan, zeta = draw(policy, problems, temperatures, request.samples, request.seed)
        drawn = GraphSamples(problems, plans, makespan, zeta[..., : consistency.SCORED_SAMPLES])
        outcomes = {job: trees.rows(drawn, index) for index, job in enumerate(small)}
    for job in jobs:
        if job not in outcomes:
            placed = sharding.place(policy, job.all_devices)
            drawer = functools.partial(_in_bands, placed, job, request)
            found = _draw_grid(drawer, 1, temperatures, request.samples, banded.lanes(job))
            plans, makespan = trees.rows(found, 0)
            outcomes[job] = GraphSamples(job.problem, plans, makespan, None)
    return outcomes


def pad_alike(policy: Policy, jobs: Sequence[Job]) -> Problem:
    """Returns the jobs' problems, padded to the largest graph's bucket and stacked."""
    for job in jobs:
        gflownet.check_fits(policy, job)
    ops = op_bucket(policy.config, max(job.graph.num_ops for job in jobs))
    return padding.pad_alike([job.graph for job in jobs], [job.machine for job in jobs], ops=ops)


def draw(
    policy: Policy, problems: Problem, temperatures: Sequence[float], samples: int, seed: int
) -> Any:
    """Returns the outputs of `consistency.draw_and_score` by graph, temperature and sample."""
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
        return consistency.draw_and_score.bind(policy, shared, np.uint32(seed), rows, **static)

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
) -> Any:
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
