"""The ways to compile one piece of work that only a timing can choose between."""

import itertools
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


class Tuning(NamedTuple):
    """A layout, and what to ask of XLA's GPU compiler. `None` is what other devices have."""

    layout: str
    command_buffers: bool | None = None  # for whole loops, as sampling has by default
    unrolled: bool | None = None  # two steps in each turn

    @property
    def options(self) -> tuple[tuple[str, Any], ...]:
        """The compiler's options."""
        options = {}
        if self.command_buffers is False:
            options["xla_gpu_enable_command_buffer"] = ""
        if self.unrolled:
            options["xla_gpu_enable_while_loop_unrolling"] = "WHILE_LOOP_UNROLLING_DOUBLE_BUFFER"
        return tuple(options.items())


def on(backend: str) -> list[Tuning]:
    """Returns those to try on a kind of device, with its default first."""
    if backend == "gpu":
        switches = itertools.product(_GPU_LAYOUTS, (True, False), (False, True))
        return list(itertools.starmap(Tuning, switches))
    default = Tuning(choice.suited(backend))
    return [default, *(Tuning(name) for name in _GPU_LAYOUTS if name != default.layout)]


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
