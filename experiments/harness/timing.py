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
from jaxsched.gflownet.datasets.families import random_graph

_WATCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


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


def python(arguments: Sequence[str], **environment: str) -> None:
    """Runs a new interpreter."""
    subprocess.run(
        [sys.executable, *arguments],
        stdout=subprocess.DEVNULL,
        env={**os.environ, **environment},
        check=True,
    )


def peak_memory(arguments: Sequence[str]) -> int:
    """Runs a new interpreter, and returns its peak resident memory in bytes."""
    # A child's peak starts at its parent's size, so a small process has to stand between.
    watcher = [sys.executable, "-c", _WATCHER, sys.executable, *arguments]
    return int(subprocess.check_output(watcher)) * (1 if sys.platform == "darwin" else 1024)


def sparse_graph(num_ops: int) -> Graph:
    """Returns the benchmarks' graph of this size: Watts-Strogatz, with two edges per op."""
    return random_graph("watts_strogatz", num_ops, np.random.default_rng(num_ops))
