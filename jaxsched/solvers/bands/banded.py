"""Runs a band along the whole graph, for some blocks of samples."""

import functools
from typing import Any

import numpy as np

from jaxsched.gflownet.policies.policy import Policy
from jaxsched.runtime import batching
from jaxsched.runtime.kernels import Executor, Loop
from jaxsched.solvers.bands import history, rounds
from jaxsched.solvers.bands.cutting import AT_ONCE, Bands, Pick
from jaxsched.solvers.blocks import SampleBlock
from jaxsched.solvers.heuristics import list_scheduling
from jaxsched.solvers.interface import Job, once_per_job

_LEAST_TIME = 1e-6  # keeps the ratio of a graph that takes no time finite


def lanes(job: Job) -> int:
    """Returns the most schedules for each device to work on at once."""
    return batching.lanes(*job.problem.shape, job.all_devices, in_bands=True)


class Rollouts:
    """A policy's rollouts of one job, in blocks of that many samples."""

    def __init__(self, policy: Policy, job: Job, seed: int, block: int, resampled: bool) -> None:
        self._whole, self._bands, self._mesh = job.problem.graph, _cut(job), job.all_devices
        self._block, self._resampled = block, resampled
        work, bound = float(job.problem.runtime.sum()), max(job.bound, _LEAST_TIME)
        numbers: Any = np.uint32(seed), np.float32(max(work, _LEAST_TIME) / bound**2)
        self._policy, self._constants = policy, rounds.Constants(*numbers)

    def bind(self, rows: SampleBlock) -> Loop:
        """Returns the calls that draw a `DrawnBlock` for each row."""
        return Loop(functools.partial(self._run, rows), self._bands.rounds, self._mesh)

    def _run(self, rows: SampleBlock, executor: Executor) -> Any:
        (launch, upload, turns), bands = executor, self._bands
        kind = {"resampled": self._resampled, "mesh": self._mesh}
        static = {"layout": bands.layout, "mesh": self._mesh}
        policy, rows, places = upload(
            (self._policy, rows, list(np.arange(AT_ONCE, dtype=np.int32)))
        )
        call = history.start.bind(self._whole.memory, rows.costs, block=self._block, **kind)
        past, devices, nothing = launch(call)
        constants = upload(self._constants)
        for number in turns:
            if number % AT_ONCE == 0:
                stretch, edges = upload(bands.stretch(number))
            band, received = Pick(stretch, places[number % AT_ONCE]), nothing
            for index in bands.edge_lists(number):
                some = Pick(edges[index // AT_ONCE], places[index % AT_ONCE])
                call = history.receive.bind((band, some), (past, rows.costs, received), **static)
                assigned, received, runtime = launch(call)
            block = rows._replace(costs=rows.costs._replace(runtime=runtime))
            entering = rounds.Entering(block, assigned, received, devices)
            call = rounds.advance.bind(
                rounds.Shared(policy, band, constants), entering, **kind
            ).tuned()
            latest, devices, makespan = launch(call)
            past = launch(history.record.bind(past, latest, band, **static))
        ends, count = (past, makespan), rows.costs.slowness.shape[1]
        return launch(history.conclude.bind(self._whole.num_ops, ends, devices=count, **static))


@once_per_job
def _cut(job: Job) -> Bands:
    order = list_scheduling.nominal(job).plans.order[0]
    return Bands(job.graph, job.problem.graph, np.asarray(order))
