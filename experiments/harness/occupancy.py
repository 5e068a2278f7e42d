"""Measures the share of a job's time in which the device has nothing to do."""

import concurrent.futures
import contextlib
import time
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax

from jaxsched.runtime.kernels import Call, Kernel


class Busy(NamedTuple):
    """From when a kernel was launched until its outputs were ready."""

    began: float
    ended: float


@contextlib.contextmanager
def watched() -> Iterator[list[Busy]]:
    """Yields a list that holds all batched kernels once the block has ended."""
    spans, watchers = list[Busy](), concurrent.futures.ThreadPoolExecutor(max_workers=8)
    run = Kernel.run

    def wait(began: float, outputs: Any) -> None:
        with contextlib.suppress(RuntimeError):  # donated to a later kernel, whose span covers it
            jax.block_until_ready(outputs)
        spans.append(Busy(began, time.perf_counter()))

    def run_noted(kernel: Kernel, call: Call) -> Any:
        began, outputs = time.perf_counter(), run(kernel, call)
        if call.static["mesh"].devices.flat[0].platform == jax.default_backend():
            watchers.submit(wait, began, outputs)
        return outputs

    with watchers, mock.patch.object(Kernel, "run", run_noted):
        yield spans


def idle_share(spans: list[Busy], began: float, ended: float) -> float:
    """Returns the share of the time from `began` to `ended` that no span covers."""
    idle, reached = 0.0, began
    for span in sorted(spans):
        idle += max(min(span.began, ended) - reached, 0)
        reached = max(reached, span.ended)
    return (idle + max(ended - reached, 0)) / (ended - began)
