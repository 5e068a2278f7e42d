"""Runs a band along the whole graph, for some blocks of samples."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxsched.models.policy import Policy
from jaxsched.runtime import sharding
from jaxsched.runtime.kernels import Call, Loop
from jaxsched.samplers.bands import history, rounds
from jaxsched.samplers.bands.cutting import OPS, Address, Bands
from jaxsched.samplers.blocks import SampleBlock
from jaxsched.samplers.heuristics import list_scheduling
from jaxsched.samplers.interface import Job, once_per_job

# Cells are samples x ops. The history has 16 bytes for each, and the plans 8 more.
_CPU_LANES, _CPU_CELLS = 256, 2**24
_ACCELERATOR_LANES, _ACCELERATOR_CELLS = 16_384, 2**28
_LEAST_TIME = 1e-6  # keeps the ratio of a graph that takes no time finite


def lanes(job: Job) -> int:
    """Returns the most schedules for each device to work on at once."""
    on_cpu = sharding.is_cpu(job.all_devices)
    most, cells = (_CPU_LANES, _CPU_CELLS) if on_cpu else (_ACCELERATOR_LANES, _ACCELERATOR_CELLS)
    return min(most, cells // job.problem.shape[0])


class Rollouts:
    """A policy's rollouts of one job, in blocks of that many samples."""

    def __init__(self, policy: Policy, job: Job, seed: int, block: int, resampled: bool) -> None:
        self._whole, self._bands, self._mesh = job.problem.graph, _cut(job), job.all_devices
        self._block, self._resampled = block, resampled
        work, bound = float(job.problem.runtime.sum()), max(job.bound, _LEAST_TIME)
        self._speedup_per_time = np.float32(max(work, _LEAST_TIME) / bound**2)
        self._policy, self._seed = policy, np.uint32(seed)

    def bind(self, rows: SampleBlock) -> Loop:
        """Returns the calls that draw a block for each row. Their outcome is a `blocks.Drawn`."""
        return Loop(functools.partial(self._run, rows), self._bands.rounds, self._mesh)

    def _run(self, rows: SampleBlock, launch: Callable[[Call], Any], turns: Iterator[int]) -> Any:
        bands, whole = self._bands, self._whole
        kind = {"resampled": self._resampled, "mesh": self._mesh}
        static = {"layout": bands.layout, "mesh": self._mesh}
        call = history.start.bind(whole.memory, rows.costs, block=self._block, **kind)
        past, standing, nothing = launch(call)
        links = rows.costs._replace(runtime=rows.costs.runtime[:, :OPS])
        for number in turns:
            band, address, received = bands.band(number), bands.address(number), nothing
            for edges in bands.in_edges(number):
                call = history.receive.bind((address, edges), (past, links, received), **static)
                fates, received = launch(call)
            block = rows._replace(costs=links._replace(runtime=rows.costs.runtime[:, band.op]))
            is_last = np.bool_(number == bands.rounds - 1)
            shared = rounds.Shared(self._policy, band, self._seed, self._speedup_per_time, is_last)  # type: ignore[arg-type]
            entering = rounds.Entering(block, fates, received, standing)
            latest, standing, makespan = launch(rounds.advance.bind(shared, entering, **kind))
            past = launch(history.record.bind(past, latest, Address(band.op, band.round), **static))
        return launch(history.conclude.bind(whole.num_ops, (past, makespan), **static))


@once_per_job
def _cut(job: Job) -> Bands:
    order = list_scheduling.nominal(job).plans.order[0]
    return Bands(job.graph, job.problem.graph, np.asarray(order))
