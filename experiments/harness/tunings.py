"""The ways to compile one piece of work that only a timing can choose between."""

import os
from typing import Any, NamedTuple
from unittest import mock

from experiments.harness import timing
from jaxsched import Hardware
from jaxsched.gflownet.layouts import choice
from jaxsched.problem.hardware import expand
from jaxsched.runtime import batching
from jaxsched.runtime.batching import Batches
from jaxsched.runtime.kernels import Call, Executor, Loop
from jaxsched.search import defaults
from jaxsched.solvers import gflownet
from jaxsched.solvers.interface import Job, Request

_GPU_LAYOUTS = ("indexed", "dense")


_CHANGES: dict[str, dict[str, Any]] = {
    "none": {},
    "no CUDA graphs": {"xla_gpu_enable_command_buffer": ""},
    "unrolled twice": {"xla_gpu_enable_while_loop_unrolling": "WHILE_LOOP_UNROLLING_DOUBLE_BUFFER"},
}


class Tuning(NamedTuple):
    """A layout, and a change to what jaxsched asks of XLA's GPU compiler."""

    layout: str
    change: str = "none"

    @property
    def options(self) -> tuple[tuple[str, Any], ...]:
        """The compiler's options."""
        return tuple(_CHANGES[self.change].items())


def on(backend: str) -> list[Tuning]:
    """Returns the default on a kind of device, and then those that differ from it in one way."""
    default = choice.suited(backend)
    changes = _CHANGES if backend == "gpu" else ["none"]
    others = [Tuning(layout) for layout in _GPU_LAYOUTS if layout != default]
    return [*(Tuning(default, change) for change in changes), *others]


class Draw(NamedTuple):
    """Samples of the benchmarks' graph on four devices."""

    job: Job
    work: Batches
    samples: int


def draw(tuning: Tuning, ops: int, batch: int) -> Draw:
    """Returns a call of `batch` schedules for each device, or on a CPU for each core."""
    with mock.patch.dict(os.environ, {choice.VARIABLE: tuning.layout}):
        job = Job(timing.sparse_graph(ops), expand(Hardware(bandwidth=1), 4))
        samples = batch * job.all_devices.size * batching.threads(job.all_devices)
        request = Request(samples, seed=0, keep=defaults.TOP_K)
        work = gflownet.sampling(job.policy, job, job.nominal, request).batcher(batch)
    return Draw(job, work._replace(call=lambda rows: tuned(work.call(rows), tuning)), samples)


def tuned(work: Call | Loop, tuning: Tuning) -> Any:
    """Returns the same work under the tuning's options."""
    if isinstance(work, Call):
        return work._replace(options=work.options + tuning.options)

    def script(executor: Executor) -> Any:
        return work.script(
            executor._replace(launch=lambda call: executor.launch(tuned(call, tuning)))
        )

    return work._replace(script=script)
