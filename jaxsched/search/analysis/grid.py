"""Lays graphs x temperatures x samples out for drawing, in groups of a few shapes."""

import collections
from collections.abc import Sequence

import numpy as np

from jaxsched.gflownet.padded import padding
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.runtime import batching, trees
from jaxsched.solvers import consistency, drawing
from jaxsched.solvers.drawing import Draws, Refinement, SampleSeries
from jaxsched.solvers.interface import Job, Request


def groups(policy: Policy, jobs: Sequence[Job], samples: int) -> list[list[int]]:
    """Returns the places of jobs to draw together: of one padded shape, and as many as fill a call.

    `samples` is that of one job in all. A last group repeats its last job, so that shapes are few.
    """
    by_shape = collections.defaultdict(list)
    for place, job in enumerate(jobs):
        traits = padding.Traits.of([job.graph], [job.machine])
        by_shape[drawing.shape_for(policy, job)[0], traits].append(place)
    found = []
    for (ops, _), places in by_shape.items():
        job = jobs[places[0]]
        lanes = batching.lanes(ops, len(job.machine.speeds), job.all_devices) * job.all_devices.size
        has_bands = any(drawing.is_banded(policy, jobs[place]) for place in places)
        size = 1 if has_bands else int(np.clip(lanes // samples, 1, len(places)))
        places += places[-1:] * (-len(places) % size)
        found += [places[first : first + size] for first in range(0, len(places), size)]
    return found


def of_group(
    policy: Policy,
    jobs: Sequence[Job],
    temperatures: Sequence[float],
    request: Request,
    refinement: Refinement = drawing.UNREFINED,
) -> Draws:
    """Returns a series for each temperature of each job."""
    ops, devices = max(drawing.shape_for(policy, job) for job in jobs)
    problems = padding.pad_alike(
        [job.graph for job in jobs], [job.machine for job in jobs], ops=ops, devices=devices
    )
    graph, column = np.mgrid[: len(jobs), : len(temperatures)].astype(np.int32).reshape(2, -1)
    sigma = drawing.as_float32(temperatures)[column]
    series = SampleSeries(graph, sigma, column, np.full(len(graph), request.samples))
    # Lookups in one shared graph are cheaper.
    graphs = trees.rows(problems.graph, 0) if len(jobs) == 1 else problems.graph
    return consistency.refined(
        Draws(policy, jobs[0], graphs, problems.costs, series, request), refinement
    )
