"""Runs a band along the whole graph, for some blocks of samples."""

import functools
from typing import Any

import numpy as np

from jaxsched.gflownet.policies.interface import Biases
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.runtime import batching, trees
from jaxsched.runtime.kernels import Call, Executor, Loop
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
        self._whole, self._bands, self._mesh = job.problem.graph, cut(job), job.all_devices
        self._block, self._resampled = block, resampled
        work, bound = float(job.problem.runtime.sum()), max(job.bound, _LEAST_TIME)
        numbers: Any = np.uint32(seed), np.float32(max(work, _LEAST_TIME) / bound**2)
        self._policy, self._constants = policy, rounds.Constants(*numbers)

    def bind(self, rows: SampleBlock) -> Loop:
        """Returns the calls that draw a `DrawnBlock` for each row."""
        loop = self.bind_biased(rows, None)
        return loop._replace(script=lambda executor: loop.script(executor)[0])

    def bind_biased(self, rows: SampleBlock, biases: Biases | None) -> Loop:
        """Returns calls that give a `DrawnBlock` under `biases`, and each round's `Sensitivity`."""
        return Loop(functools.partial(self._run, rows, biases), self._bands.rounds, self._mesh)

    def _run(
        self, rows: SampleBlock, biases: Biases | None, executor: Executor
    ) -> tuple[Any, list]:
        def launch(call: Call) -> Any:
            return executor.launch(call.on_one_core())

        upload, bands = executor.upload, self._bands
        kind = {"resampled": self._resampled, "mesh": self._mesh}
        static = {"layout": bands.layout, "mesh": self._mesh}
        policy, rows, places = upload(
            (self._policy, rows, list(np.arange(AT_ONCE, dtype=np.int32)))
        )
        call = history.start.bind(self._whole.memory, rows.costs, block=self._block, **kind)
        past, devices, nothing = launch(call)
        constants, sensitivities = upload(self._constants), []
        for number in executor.turns:
            if number % AT_ONCE == 0:
                stretch, edges = upload(bands.stretch(number))
            band, received = Pick(stretch, places[number % AT_ONCE]), nothing
            for index in bands.edge_lists(number):
                some = Pick(edges[index // AT_ONCE], places[index % AT_ONCE])
                call = history.receive.bind((band, some), (past, rows.costs, received), **static)
                assigned, received, runtime = launch(call)
            block = rows._replace(costs=rows.costs._replace(runtime=runtime))
            entering = rounds.Entering(block, assigned, received, devices)
            own = biases and upload(trees.rows(biases, bands.ops(number)))
            call = rounds.advance.bind(
                rounds.Shared(policy, band, constants, own), entering, **kind
            )
            latest, devices, makespan, sensitivity = launch(call.tuned())
            sensitivities.append(sensitivity)
            past = launch(history.record.bind(past, latest, band, **static))
        ends, count = (past, makespan), rows.costs.slowness.shape[1]
        call = history.conclude.bind(self._whole.num_ops, ends, devices=count, **static)
        return launch(call), sensitivities


@once_per_job
def cut(job: Job) -> Bands:
    """Returns the job's bands."""
    order = list_scheduling.nominal(job).plans.order[0]
    return Bands(job.graph, job.problem.graph, np.asarray(order))
