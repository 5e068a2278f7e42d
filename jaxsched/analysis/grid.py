"""Draws graphs x temperatures x samples in vmapped calls of a few shapes."""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from jaxsched.analysis import consistency
from jaxsched.analysis.consistency import CorrectedRow
from jaxsched.env import padding
from jaxsched.env.tensors import PaddedGraph, Plan, Problem
from jaxsched.models.policy import Policy, op_bucket
from jaxsched.runtime import batching, sharding, trees
from jaxsched.runtime.batching import Batches, Rows
from jaxsched.runtime.kernels import Call, Loop
from jaxsched.samplers import gflownet
from jaxsched.samplers.bands import banded, cutting
from jaxsched.samplers.blocks import SampleBlock
from jaxsched.samplers.interface import Job, Request


class GraphSamples(NamedTuple):
    """Some graphs' samples at each temperature."""

    problem: Problem
    plans: Plan
    makespan: Float[np.ndarray, "graphs temperatures samples"]
    zeta: Float[np.ndarray, "graphs temperatures first"] | None  # a band has no backward policy
    corrected: CorrectedRow | None = None  # by graph and temperature


def groups(policy: Policy, jobs: Sequence[Job], samples: int) -> list[list[int]]:
    """Returns the places of jobs to draw together: of one padded shape, and as many as fill a call.

    `samples` is that of one job in all. A last group repeats its last job, so that shapes are few.
    """
    by_shape = collections.defaultdict(list)
    for place, job in enumerate(jobs):
        gflownet.check_fits(policy, job)
        traits = padding.Traits.of([job.graph], [job.machine])
        by_shape[op_bucket(policy.config, job.graph.num_ops), traits].append(place)
    found = []
    for (ops, _), places in by_shape.items():
        job = jobs[places[0]]
        lanes = batching.lanes(ops, len(job.machine.speeds), job.all_devices) * job.all_devices.size
        has_bands = any(gflownet.is_banded(policy, jobs[place]) for place in places)
        size = 1 if has_bands else int(np.clip(lanes // samples, 1, len(places)))
        places += places[-1:] * (-len(places) % size)
        found += [places[first : first + size] for first in range(0, len(places), size)]
    return found


def draw(
    policy: Policy, jobs: Sequence[Job], temperatures: Sequence[float], request: Request
) -> GraphSamples:
    """Returns the samples of one of `groups`."""
    job, mesh, samples = jobs[0], jobs[0].all_devices, request.samples

    def run(drawer: Callable[[int, int], Drawer], lanes: int) -> Any:
        batcher = functools.partial(batches, drawer, len(jobs), temperatures, samples, mesh)
        drawn, rows = (
            trees.concatenate(batching.run(batcher, lanes, mesh)),
            (len(jobs), len(temperatures)),
        )
        return jax.tree.map(lambda x: x.reshape(*rows, -1, *x.shape[1:])[:, :, :samples], drawn)

    if gflownet.is_banded(policy, job):
        plans, makespan = run(functools.partial(_in_bands, policy, job, request), banded.lanes(job))
        return GraphSamples(trees.stack([job.problem]), plans, makespan, None)
    problems = pad_alike(policy, jobs)
    drawer = functools.partial(whole, policy, problems, request.seed, mesh)
    plans, makespan, zeta = run(drawer, batching.lanes(*problems.shape, mesh))
    return GraphSamples(problems, plans, makespan, zeta[..., : consistency.SCORED_SAMPLES])


def correct(
    policy: Policy,
    jobs: Sequence[Job],
    temperatures: Sequence[float],
    request: Request,
    rounds: int,
) -> GraphSamples:
    """The same after that many rounds of corrections. A row's samples stay on one device."""
    problems, mesh, sigmas = (
        pad_alike(policy, jobs),
        jobs[0].all_devices,
        gflownet.as_float32(temperatures),
    )
    graph, column = np.mgrid[: len(jobs), : len(sigmas)].astype(np.int32).reshape(2, -1)
    shared, own = _graphs(problems)
    given = policy, shared, np.uint32(request.seed), np.int32(rounds)

    def call(rows: Rows) -> Call:
        numbers = trees.rows((sigmas[column], column, np.zeros_like(column)), rows)
        blocks = SampleBlock(*trees.rows((own, problems.costs), graph[rows]), *numbers)
        return consistency.draw_and_correct.bind(*given, blocks, block=request.samples, mesh=mesh)

    def batcher(lanes: int) -> Batches:
        _, most_rows = gflownet.batch_shape(policy, problems.shape[0], request.samples, lanes)
        return Batches(
            len(graph), min(sharding.shardable(len(graph), mesh), most_rows * mesh.size), call
        )

    found = trees.concatenate(batching.run(batcher, batching.lanes(*problems.shape, mesh), mesh))
    found = jax.tree.map(lambda leaf: leaf.reshape(len(jobs), -1, *leaf.shape[1:]), found)
    zeta = found.policy_zeta[..., : consistency.SCORED_SAMPLES]
    return GraphSamples(problems, found.plans, found.makespan, zeta, found)


def pad_alike(policy: Policy, jobs: Sequence[Job]) -> Problem:
    """Returns the jobs' problems, padded to the largest graph's bucket and stacked."""
    ops = op_bucket(policy.config, max(job.graph.num_ops for job in jobs))
    return padding.pad_alike([job.graph for job in jobs], [job.machine for job in jobs], ops=ops)


class Drawer(NamedTuple):
    """How to draw blocks of samples."""

    block: int
    most_rows: int  # on each device
    # Takes each row's graph, temperature, stream and first sample.
    call: Callable[..., Call | Loop]


def whole(
    policy: Policy, problems: Problem, seed: int, mesh: Mesh, samples: int, lanes: int
) -> Drawer:
    """Returns how to draw from stacked problems that the policy sees whole."""
    block, most_rows = gflownet.batch_shape(policy, problems.shape[0], samples, lanes)
    (shared, own), static = _graphs(problems), {"block": block, "mesh": mesh}

    def call(graph: Rows, *numbers: Any) -> Call:
        rows = SampleBlock(*trees.rows((own, problems.costs), graph), *numbers)
        return consistency.draw_and_score.bind(policy, shared, np.uint32(seed), rows, **static)

    return Drawer(block, most_rows, call)


def _graphs(problems: Problem) -> tuple[PaddedGraph | None, PaddedGraph | None]:
    """Returns the graph that all rows share, for cheaper lookups, or else each one's own."""
    is_shared = len(problems.num_ops) == 1
    return (trees.rows(problems.graph, 0), None) if is_shared else (None, problems.graph)


def _in_bands(policy: Policy, job: Job, request: Request, samples: int, lanes: int) -> Drawer:
    block, most_rows = gflownet.batch_shape(policy, cutting.OPS, samples, lanes)
    rollouts = banded.Rollouts(policy, job, request.seed, block, resampled=False)

    def call(graph: Rows, *numbers: Any) -> Loop:
        return rollouts.bind(SampleBlock(None, trees.rows(job.nominal, graph), *numbers))

    return Drawer(block, most_rows, call)


def batches(
    drawer: Callable[[int, int], Drawer],
    graphs: int,
    temperatures: Sequence[float],
    samples: int,
    mesh: Mesh,
    lanes: int,
) -> Batches:
    """Returns the calls. A row of one is a block of one graph's samples at one temperature."""
    sigmas = gflownet.as_float32(temperatures)
    parts = math.ceil(mesh.size / (graphs * len(sigmas)))  # so that every device has a row
    block, most_rows, call = drawer(math.ceil(samples / parts), lanes)
    grid = np.mgrid[:graphs, : len(sigmas), 0:samples:block]
    graph, column, first = grid.astype(np.int32).reshape(3, -1)
    return Batches(
        rows=len(graph),
        size=min(sharding.shardable(len(graph), mesh), most_rows * mesh.size),
        call=lambda rows: call(*trees.rows((graph, sigmas[column], column, first), rows)),
        collect=lambda rows, drawn: trees.rows(drawn, slice(len(rows) * block)),
    )
