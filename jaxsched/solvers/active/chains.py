"""Runs active search on one graph: a chain on each core, for some steps or until a deadline."""

import concurrent.futures
import dataclasses
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from jaxsched.problem.topology import MOST_RELATED_OPS
from jaxsched.runtime import host, settings, sharding, trees
from jaxsched.solvers import blocks, drawing, pools
from jaxsched.solvers.active.in_bands import BandedStepper
from jaxsched.solvers.active.interface import KEPT, Step, Stepper
from jaxsched.solvers.active.whole import WholeStepper
from jaxsched.solvers.interface import Job, Pool, Request
from jaxsched.solvers.tuning import SAMPLING

WHOLE_OPS = MOST_RELATED_OPS  # it learns a larger graph in bands
_STEPS_BETWEEN_THINNINGS = 32
_MOST_CHAINS = 8  # more would queue for the interpreter's lock
_FIRST_STREAM = 2**16  # of random numbers, past those of plain samples
_FLOAT32_BLUR = 1 + 1e-6


class ActiveSearch:
    """Chains that each learn their own biases, from policies of different temperatures."""

    def __init__(self, job: Job, request: Request) -> None:
        self._job, self._request, self._is_stopped = job, request, False
        own = (job.all_devices if job.graph.num_ops > WHOLE_OPS else job.mesh).local_devices
        alone = dataclasses.replace(job, all_devices=sharding.mesh_of(own[:1]))
        is_cpu = sharding.is_cpu(alone.all_devices)
        self._stepper: Stepper = (
            BandedStepper(alone, SAMPLING.active_batch)
            if job.graph.num_ops > WHOLE_OPS
            else WholeStepper(
                alone, SAMPLING.active_batch if is_cpu else SAMPLING.accelerator_active_batch
            )
        )
        count = len(SAMPLING.active_sharpness_per_op)  # with steps, whatever the cores
        if job.time_limit and not job.active_search:  # an accelerator would run chains in turn
            count = min(host.cores(), _MOST_CHAINS) if is_cpu else 1
        self._found: list[list[Pool]] = [[] for _ in range(count)]
        self._progress = [0.0] * count

    @property
    def found(self) -> list[Pool]:
        """The best schedules so far."""
        return [pool for chain in self._found for pool in chain]

    def compile(self) -> None:
        """Compiles the kernels, so that no time limit has to pay for that."""
        self._stepper.compile(self._step(0, 0, 0.0))

    def run(self, deadline: float) -> None:
        """Ends with the job's steps, at `deadline` on `time.monotonic`, or at the lower bound."""
        threads = concurrent.futures.ThreadPoolExecutor(min(len(self._found), host.cores()))
        waiting = {threads.submit(self._run_chain, n, deadline) for n in range(len(self._found))}
        layout = "{desc}{bar}| {elapsed}<{remaining}"
        try:
            with tqdm(total=1.0, bar_format=layout, disable=None, leave=False) as bar:
                while waiting:
                    done, waiting = concurrent.futures.wait(waiting, timeout=0.2)
                    for chain in done:
                        chain.result()
                    best = min((pool.makespan.min() for pool in self.found), default=math.inf)
                    bar.set_description(
                        f"makespan {best * self._job.units.time:.6g}", refresh=False
                    )
                    bar.update(float(np.mean(self._progress)) - bar.n)
        finally:
            self._is_stopped = True
            threads.shutdown(wait=False, cancel_futures=True)

    @settings.isolated()
    def _run_chain(self, chain: int, deadline: float) -> None:
        job, state = self._job, self._stepper.start(self._step(chain, 0, 0.0))
        for number, progress in enumerate(self._turns(deadline)):
            step, self._progress[chain] = self._step(chain, number, progress), progress
            state, plans, makespan = self._stepper.advance(state, step)
            blocks.check_sound(makespan)
            found = [
                *self._found[chain],
                Pool.of("gflownet", blocks.at_full_size(job, plans), makespan),
            ]
            if len(found) > _STEPS_BETWEEN_THINNINGS:
                found = [self._thinned(trees.concatenate(found))]
            self._found[chain] = found
            if makespan.min() <= job.bound * _FLOAT32_BLUR and not job.is_beyond_masks:
                self._is_stopped |= not job.active_search
                return

    def _turns(self, deadline: float) -> Iterator[float]:
        """Yields the share of the search that is over, for as long as another step is due."""
        began, steps, number = time.monotonic(), self._job.active_search or math.inf, 0
        while number < steps and not self._is_stopped:
            now = time.monotonic()
            if now + (now - began) / max(number, 1) > deadline:
                return
            yield max(number / steps, (now - began) / (deadline - began))
            number += 1

    def _thinned(self, pool: Pool) -> Pool:
        keep = self._request.keep or KEPT
        return pools.best(
            self._job, pools.penalised(self._job, pool) if self._job.is_beyond_masks else pool, keep
        )

    def _step(self, chain: int, number: int, progress: float) -> Step:
        job, sharpness = self._job, SAMPLING.active_sharpness_per_op
        usual = 1 / (max(job.bound, 1.0) ** 2 * sharpness[chain % len(sharpness)])
        (temperature,) = drawing.as_float32([job.temperature or usual])
        numbers: Any = map(np.uint32, (self._request.seed, _FIRST_STREAM + chain, number))
        return Step(*numbers, np.float32(progress), temperature)  # type: ignore[arg-type,call-arg]
