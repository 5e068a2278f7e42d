"""Times things fairly: first calls apart, then interleaved rounds."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxsched import Graph
from jaxsched.datasets.families import random_graph


def race(rounds: int, contenders: Mapping[str, Callable[[], Any]]) -> dict[str, dict[str, float]]:
    """Returns each contender's first time, which includes compiling, and its median after that."""
    seconds = np.array(
        [[clock(function) for function in contenders.values()] for _ in range(1 + rounds)]
    )
    return {
        name: {
            "first": times[0],
            "median": float(np.median(times[1:])),
            "least": times[1:].min(),
            "most": times[1:].max(),
        }
        for name, times in zip(contenders, seconds.T, strict=True)
    }


def clock(function: Callable[[], Any]) -> float:
    """Returns the seconds until the result of `function` is ready."""
    began = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - began


def python(arguments: Sequence[str], **environment: str) -> int:
    """Runs a new interpreter, and returns its peak resident memory in bytes."""
    command = [sys.executable, *arguments]
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, env={**os.environ, **environment}
    ) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), command)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def sparse_graph(num_ops: int) -> Graph:
    """Returns the benchmarks' graph of this size: Watts-Strogatz, with two edges per op."""
    return random_graph("watts_strogatz", num_ops, np.random.default_rng(num_ops))
