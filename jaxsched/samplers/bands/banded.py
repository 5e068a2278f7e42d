"""Runs a band along the whole graph, for some blocks of samples."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxsched.models.policy import Policy
from jaxsched.runtime import sharding
from jaxsched.runtime.kernels import Call, Loop
from jaxsched.samplers.bands import history, rounds
from jaxsched.samplers.bands.cutting import OPS, Address, Band, Bands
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


@dataclasses.dataclass(frozen=True)
class Rollouts:
    """A policy's rollouts of one job, in blocks of that many samples."""

    policy: Policy
    job: Job
    seed: int
    block: int
    resampled: bool

    def bind(self, rows: SampleBlock) -> Loop:
        """Returns the calls that draw a block for each row. Their outcome is a `blocks.Drawn`."""
        return Loop(functools.partial(self._run, rows), self._bands.rounds, self._mesh)

    @property
    def _mesh(self) -> Mesh:
        return self.job.all_devices

    @property
    def _bands(self) -> Bands:
        return _cut(self.job)

    def _run(self, rows: SampleBlock, launch: Callable[[Call], Any], turns: Iterator[int]) -> Any:
        bands, whole = self._bands, self.job.problem.graph
        kind = {"resampled": self.resampled, "mesh": self._mesh}
        static = {"layout": bands.layout, "mesh": self._mesh}
        call = history.start.bind(whole.memory, rows.costs, block=self.block, **kind)
        past, standing, nothing = launch(call)
        links = rows.costs._replace(runtime=rows.costs.runtime[:, :OPS])
        for number in turns:
            band, address, received = bands.band(number), bands.address(number), nothing
            for edges in bands.in_edges(number):
                call = history.receive.bind((address, edges), (past, links, received), **static)
                fates, received = launch(call)
            block = rows._replace(costs=links._replace(runtime=rows.costs.runtime[:, band.op]))
            entering = rounds.Entering(block, fates, received, standing)
            call = rounds.advance.bind(self._shared(band), entering, **kind)
            latest, standing, makespan = launch(call)
            past = launch(history.record.bind(past, latest, Address(band.op, band.round), **static))
        return launch(history.conclude.bind(whole.num_ops, (past, makespan), **static))

    def _shared(self, band: Band) -> rounds.Shared:
        work, bound = float(self.job.problem.runtime.sum()), max(self.job.bound, _LEAST_TIME)
        numbers: tuple[Any, ...] = (
            np.uint32(self.seed),
            np.float32(max(work, _LEAST_TIME) / bound**2),
            np.bool_(band.round == self._bands.rounds - 1),
        )
        return rounds.Shared(self.policy, band, *numbers)


@once_per_job
def _cut(job: Job) -> Bands:
    order = list_scheduling.nominal(job).plans.order[0]
    return Bands(job.graph, job.problem.graph, np.asarray(order))
