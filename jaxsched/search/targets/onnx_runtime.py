"""A real target: an ONNX model's ops on worker threads, timed by the wall clock."""

import concurrent.futures
import contextlib
import os
import statistics
import threading
import time
import timeit
import warnings
from typing import Any

import numpy as np

from jaxsched.formats import text
from jaxsched.formats.onnx import ops as onnx_ops
from jaxsched.problem.graph import Graph, OpId, named_edges, topological_order
from jaxsched.problem.schedule import Schedule, linearise
from jaxsched.search.targets.onnx_program import Inputs, Program
from jaxsched.utils.errors import TargetError, brief, check_integer, located
from jaxsched.utils.files import PathLike


class OnnxTarget:
    """Runs a schedule with ONNX Runtime, one thread per device, and returns its seconds.

    Every op's outputs are checked against a plain run, so the model must draw no random numbers.

    Args:
      path: The model, from which the graph was loaded or profiled.
      dims: Values for its symbolic dimensions, which otherwise are 1, or shapes for its inputs.
      repeats: A measurement is the median of this many runs.
      inputs: As for `profile`.
    """

    def __init__(
        self,
        path: PathLike,
        *,
        dims: onnx_ops.Dims | None = None,
        repeats: int = 3,
        inputs: Inputs | None = None,
    ) -> None:
        self._repeats = check_integer("repeats", repeats, 1)
        self._path, self._dims, self._inputs = path, dims, inputs
        self.identity = "ONNX Runtime"  # a log knows the model by its graph
        self._load(inline=True)

    def _load(self, inline: bool) -> None:
        self._program = Program(self._path, self._dims, inline, self._inputs)
        self._ops = {op.id: op for op in self._program.network.ops}
        with located(self._path):
            self._graph = onnx_ops.to_graph(self._program.network, lambda _: 0.0, lambda _: 0.0)
        self._waits_for: dict[OpId, list[OpId]] = {op: [] for op in self._ops}
        for source, target, _ in named_edges(self._graph):
            self._waits_for[target].append(source)

    def __call__(self, schedule: Schedule) -> float:
        """Returns the wall time from the first op's start to the last op's end."""
        self._check(schedule.devices)  # an invalid schedule would hang the threads
        seconds = []
        with concurrent.futures.ThreadPoolExecutor(len(schedule.devices)) as pool:
            for _ in range(self._repeats):
                values = dict(self._program.inputs)
                seconds.append(self._run(pool, schedule.devices, values))
        for name, expected in self._program.expected.items():
            if not _agree(values[name], expected):
                raise TargetError(f"the tensor {brief(name)} differs from that of a plain run")
        return statistics.median(seconds)

    def plain_seconds(self) -> float:
        """Returns the time of the whole model under ONNX Runtime's defaults, with no schedule."""
        run = self._program.whole_model()
        run()  # the first is slow
        return statistics.median(timeit.repeat(run, number=1, repeat=self._repeats))

    def _check(self, devices: list[list[OpId]]) -> None:
        """A graph that release 0.1.0 stored has one op for each call of a local function."""
        ops = {str(op) for device_list in devices for op in device_list}
        if ops != self._ops.keys():
            with warnings.catch_warnings(action="ignore"):  # they were given once
                calls = onnx_ops.parse(text.read_bytes(self._path), self._dims, inline=False).ops
                if ops == {op.id for op in calls}:
                    self._load(inline=False)
        linearise(self._graph, devices)

    def _run(
        self, pool: concurrent.futures.Executor, devices: list[list[OpId]], values: dict[str, Any]
    ) -> float:
        done: dict[OpId, threading.Event] = {op: threading.Event() for op in self._ops}
        start = threading.Barrier(len(devices))

        def work(device_list: list[OpId], cores: list[int]) -> tuple[float, float]:
            if cores:
                with contextlib.suppress(OSError):  # a sandbox may forbid it
                    os.sched_setaffinity(0, cores)  # of this thread alone
            start.wait()
            began = time.perf_counter()
            try:
                for op in device_list:
                    for predecessor in self._waits_for[op]:
                        done[predecessor].wait()
                    self._program.run(self._ops[str(op)], values)
                    done[op].set()
                return began, time.perf_counter()
            except Exception:
                for op in device_list:  # or the other threads would wait for ever
                    done[op].set()
                raise

        starts, ends = zip(*pool.map(work, devices, _share_cores(len(devices))), strict=True)
        return max(ends) - min(starts)


def check_matches(target: OnnxTarget, graph: Graph) -> None:
    """Refuses a graph whose ops are not the model's, before any work is spent on it."""
    with located("the graph does not match the ONNX model"):
        target._check([[graph.ids[op] for op in topological_order(graph)]])


def _share_cores(devices: int) -> list[list[int]]:
    """Returns cores for each device alone, or none at all if there are too few to go round.

    Left to itself, the system may wake a thread on the core that another is busy on.
    """
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if len(cores) < devices:
        return [[]] * devices
    return [cores[device::devices] for device in range(devices)]


def _agree(actual: Any, expected: Any) -> bool:
    if isinstance(expected, list):
        return len(actual) == len(expected) and all(map(_agree, actual, expected))
    if isinstance(expected, dict):
        return _agree(
            *(np.array(list(scores.values()), np.float32) for scores in (actual, expected))
        )
    if not isinstance(expected, np.ndarray):  # an optional that is absent, or an opaque input
        return actual is expected
    if actual.shape != expected.shape or expected.dtype.kind != "f":
        return np.array_equal(actual, expected)
    # A fused kernel adds in another order, so the tolerance follows the tensor's scale.
    tolerance = max(1e-3, 10 * float(np.finfo(expected.dtype).eps))
    scale = np.max(np.abs(expected), where=np.isfinite(expected), initial=0)
    return np.allclose(actual, expected, rtol=0, atol=tolerance * scale + 1e-12, equal_nan=True)
