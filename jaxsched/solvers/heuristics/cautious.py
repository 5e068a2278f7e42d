"""One schedule that gives up parallelism to be safe: from dear transfers, and from dead ends."""

import functools

import numpy as np

from jaxsched.gflownet.padded import constraint_tables, padding
from jaxsched.gflownet.padded.tensors import Costs, Plan, is_constrained
from jaxsched.problem import packing
from jaxsched.solvers.heuristics import draft
from jaxsched.solvers.interface import Job, Pool, Request


def sample(job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler`, with one schedule per variant."""
    if not is_constrained(job.problem):
        return _one_device(job, variants)
    numbering = padding.numbering(job.graph)
    order = constraint_tables.frugal_order(job.graph.memory[numbering], padding.arcs(job.graph))
    packed = functools.partial(
        draft.following, order.tolist(), packing.pack(job.graph, job.machine)[numbering].tolist()
    )
    return draft.for_each_variant(packed, "packed", job, variants)


def _one_device(job: Job, variants: Costs) -> Pool:
    """Where transfers are dear enough, nothing beats the fastest device alone."""
    total, ops = variants.runtime.shape
    slowness = np.asarray(variants.slowness)[:, : len(job.machine.speeds)]
    steps = np.tile(np.arange(ops, dtype=np.int32), (total, 1))
    device = (steps < job.graph.num_ops) * slowness.argmin(axis=1)[:, None].astype(np.int32)
    makespan = np.sum(variants.runtime, axis=1) * slowness.min(axis=1)
    return Pool.of("one_device", Plan(steps, device), makespan, np.arange(total))  # type: ignore[arg-type]
