"""A first model of the local devices, from a few quick timings. The search then corrects it."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import Hardware
from jaxsched.runtime import settings

_RUNS, _RELAYS = 5, 16
_LARGE_BYTES = 2**22


@settings.isolated()
def first_model(graph: Graph, devices: Sequence[Any], plain_seconds: float) -> Hardware:
    """Returns hardware in seconds, on which one device alone takes `plain_seconds`."""
    speeds = [(graph.total_runtime or 1.0) / plain_seconds] * len(devices)
    if len(devices) == 1:
        return Hardware(speeds=speeds)
    small, large = (
        jax.device_put(np.zeros(size, np.uint8), devices[0]) for size in (1, _LARGE_BYTES)
    )
    touch = jax.jit(lambda values: ~values)

    def relay() -> Any:
        values = small
        for turn in range(1, _RELAYS + 1):
            values = touch(jax.device_put(values, devices[turn % 2]))
        return values

    sending = _seconds(lambda: jax.device_put(large, devices[1]))
    return Hardware(0, _LARGE_BYTES / sending, speeds, overhead=_seconds(relay) / _RELAYS)


def _seconds(run: Callable[[], Any]) -> float:
    def once() -> float:
        began = time.perf_counter()
        jax.block_until_ready(run())
        return time.perf_counter() - began

    once()
    return statistics.median(once() for _ in range(_RUNS))
