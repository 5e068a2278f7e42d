"""The time and the memory of a piece of PyTorch code."""

import contextlib
import dataclasses
import itertools
import os
import time
from collections.abc import Iterator

import torch


@dataclasses.dataclass
class Usage:
    """It is filled in when the block ends."""

    seconds: float = 0
    kept: int = 0  # bytes, by which what is allocated has changed
    peak: int = 0  # the most by which it had risen


@contextlib.contextmanager
def timed(device: torch.device) -> Iterator[Usage]:
    """Waits for the device before and after."""
    usage, wait = Usage(), torch.get_device_module(device).synchronize
    wait(device)
    began = time.perf_counter()
    yield usage
    wait(device)
    usage.seconds = time.perf_counter() - began


@contextlib.contextmanager
def weighed(device: torch.device) -> Iterator[Usage]:
    """Follows the device's allocator. It misses the freeing of what was allocated unwatched."""
    usage = Usage()
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # or it prints a line at each start and stop
    with torch.autograd.profiler.profile(profile_memory=True, use_kineto=True) as profile:
        yield usage
    changes = sorted(
        (event.start_ns(), event.nbytes())
        for event in profile.kineto_results.events()
        if event.name() == "[memory]" and event.device_type().name.lower() == device.type
    )
    levels = list(itertools.accumulate((size for _, size in changes), initial=0))
    usage.kept, usage.peak = levels[-1], max(levels)
