"""Cuts host batches of any length into pieces of one shape, so that each kernel compiles once."""

import concurrent.futures
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Int

from jaxsched.core.padding import power_of_two

Item = TypeVar("Item")

# Cells are samples x ops x devices. A CPU wants them in cache, an accelerator wants many at once.
_CPU_LANES, _CPU_CELLS = 256, 2**23
_ACCELERATOR_LANES, _ACCELERATOR_CELLS = 16_384, 2**28


def lanes(ops: int, devices: int) -> int:
    """Returns how many schedules of this padded size one device should work on at once."""
    on_cpu = jax.default_backend() == "cpu"
    most, cells = (_CPU_LANES, _CPU_CELLS) if on_cpu else (_ACCELERATOR_LANES, _ACCELERATOR_CELLS)
    return max(1, min(most, cells // power_of_two(ops * devices)))


def rows(tree: Any, index: Any) -> Any:
    """Indexes the leading axis of every array in `tree`."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def stack(trees: Sequence[Any]) -> Any:
    """Stacks trees of one shape along a new leading axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def concatenate(trees: Sequence[Any]) -> Any:
    """Joins trees along their leading axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def in_pieces(kernel: Callable[[Any], Any], batch: Any, size: int) -> Any:
    """Applies `kernel` to `size` rows at a time. The last piece repeats its last row."""
    count = len(jax.tree.leaves(batch)[0])
    pieces = [
        np.minimum(np.arange(first, first + size), count - 1) for first in range(0, count, size)
    ]
    results = _run_all(lambda piece: jax.device_get(kernel(rows(batch, piece))), pieces)
    return rows(concatenate(results), slice(count))


def in_blocks(
    kernel: Callable[[Int[np.ndarray, "rows"], Int[np.ndarray, "rows"]], Any],
    streams: int,
    count: int,
    block: int,
    most_rows: int,
) -> Any:
    """Returns the first `count` samples of each stream in turn, along one axis.

    `kernel(stream, first)` returns, in each row, `block` samples of `stream` from `first` on.
    """
    stream, first = np.mgrid[:streams, 0:count:block].astype(np.int32).reshape(2, -1)
    size = min(power_of_two(len(stream)), most_rows)
    drawn = in_pieces(lambda piece: kernel(*piece), (stream, first), size)
    return rows(drawn, first[:, None] + np.arange(block) < count)


def _run_all(function: Callable[[Item], Any], items: Sequence[Item]) -> list[Any]:
    """XLA gives a loop of small steps one core, so on a CPU, threads run pieces side by side."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if len(items) == 1 or cores == 1 or jax.default_backend() != "cpu" or jax.device_count() > 1:
        return [function(item) for item in items]
    with concurrent.futures.ThreadPoolExecutor(min(cores or 1, 8)) as pool:
        return list(pool.map(function, items))
