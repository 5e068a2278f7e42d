"""Runs chains side by side in the background, so that the caller can go on or be interrupted."""

import concurrent.futures
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
from jaxtyping import Float

from jaxsched.gflownet.padded import padding
from jaxsched.runtime import host
from jaxsched.solvers.interface import Job, Pool
from jaxsched.solvers.local_search.interface import SearchMethod, StoppingCriterion

_POLL_SECONDS = 0.05


class Chains:
    """A context in which each chain advances by `stride` work at a time, until `stop`.

    A chain also stops once its cost is down to `enough`. If `is_race`, all then do, and the
    outcome depends on the threads' pace.
    """

    def __init__(
        self,
        job: Job,
        methods: Sequence[SearchMethod],
        stop: StoppingCriterion,
        stride: int,
        enough: float = -np.inf,
        is_race: bool = False,
    ) -> None:
        self._job, self._methods, self._stop, self._stride = job, methods, stop, stride
        self._enough, self._is_race, self._is_over = enough, is_race, False

    def __enter__(self) -> Self:
        threads = len(self._methods) if self._is_race else min(len(self._methods), host.cores())
        self._pool = concurrent.futures.ThreadPoolExecutor(threads)
        self._running = [self._pool.submit(self._run, method) for method in self._methods]
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self._is_over = True
        self._pool.shutdown(wait=error is None)  # Ctrl-C does not wait for the compiler
        for chain in self._running if error is None else []:
            chain.result()

    def watch(self) -> Iterator[Pool]:
        """Yields what has been found, again and again, and last once all chains have stopped."""
        while concurrent.futures.wait(self._running, _POLL_SECONDS).not_done:
            if all(method.best.cost < np.inf for method in self._methods):
                yield self.found()
        for chain in self._running:
            chain.result()
        yield self.found()

    def finish(self) -> Pool:
        """Waits for all chains, and returns what they found."""
        *_, last = self.watch()
        return last

    def found(self) -> Pool:
        """Returns the best schedule of each chain so far."""
        bests, ops = [method.best for method in self._methods], self._job.problem.shape[0]
        plans = padding.pad_plans([(best.order, best.device) for best in bests], ops)
        return Pool.of("refined", plans, np.array([best.makespan for best in bests], np.float32))

    def costs(self) -> Float[np.ndarray, "chains"]:
        """Returns what each of those schedules costs under its chain's goal."""
        return np.array([method.best.cost for method in self._methods], np.float32)

    def _run(self, method: SearchMethod) -> None:
        work = method.advance(0, 0.0)
        while not self._is_over and (progress := self._stop.progress(work)) < 1:
            if method.best.cost <= self._enough:
                self._is_over |= self._is_race
                return
            work += method.advance(self._stride, progress)
