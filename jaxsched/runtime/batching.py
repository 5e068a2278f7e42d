"""Cuts work of any length into calls of one shape, so that each kernel compiles once and fits."""

import concurrent.futures
import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Int

from jaxsched.runtime import host, kernels, settings, sharding, trees
from jaxsched.runtime.buckets import power_of_two
from jaxsched.runtime.kernels import Call, Loop
from jaxsched.utils.errors import InputError

Rows = Int[np.ndarray, "rows"]

# Cells are schedules x ops x devices. A CPU wants them in cache. An accelerator wants many at
# once, and there these only say where `fit` starts.
_CPU_LANES, _CPU_CELLS = 256, 2**23
_CPU_BAND_CELLS = 2**24  # of schedules x ops: the history of bands has 24 bytes for each
_ACCELERATOR_LANES, _ACCELERATOR_CELLS = 16_384, 2**28
_GPU_LANES = 262_144  # with fewer, an H100 spends its time on launches
USABLE_SHARE = 0.75  # of a device's memory; the rest is for results and fragmentation
_STEP_AFTER_REFUSAL = 4  # a compiler that runs out of memory leaves no analysis to scale by
_TRIAL_SHARE = 0.1  # of the time left, after which the pace of a loop is known
_MOST_THREADS = 8  # beyond that they would queue for the interpreter's lock


def fetch_all(rows: Rows, outputs: Any) -> Any:
    """Brings a call's outputs to the host, without the rows that only filled it up."""
    return trees.rows(jax.device_get(outputs), slice(len(rows)))


class Batches(NamedTuple):
    """Numbered rows of work, split into calls of one shape."""

    rows: int
    size: int  # rows in a call. The last call repeats its last row.
    call: Callable[[Rows], Call | Loop]
    collect: Callable[[Rows, Any], Any] = fetch_all

    def first_call(self) -> Call | Loop:
        """Returns a call with the shapes that all have."""
        return self.call(np.zeros(self.size, np.int32))


# Returns the same work in calls of a given scale, such as the schedules on each device.
Batcher = Callable[[int], Batches]


def lanes(ops: int, devices: int, mesh: Mesh, in_bands: bool = False) -> int:
    """Returns the most schedules of this padded size that one device should work on at once."""
    on_cpu = sharding.is_cpu(mesh)
    most, cells = (_CPU_LANES, _CPU_CELLS) if on_cpu else (_ACCELERATOR_LANES, _ACCELERATOR_CELLS)
    most = _GPU_LANES if sharding.platform(mesh) == "gpu" else most
    if in_bands:
        return min(most, max(cells, _CPU_BAND_CELLS) // ops)
    return max(1, min(most, cells // power_of_two(ops * devices)))


def call_size(rows: int, most_per_device: int, mesh: Mesh) -> int:
    """Returns the rows in a call: a power of two for each device, so that few shapes arise."""
    return max(1, min(power_of_two(math.ceil(rows / mesh.size)), most_per_device)) * mesh.size


def run(batcher: Batcher, scale: int, mesh: Mesh) -> list[Any]:
    """Returns what is collected from each call, at the largest scale up to `scale` that fits."""
    return list(stream(batcher, scale, mesh))


def stream(batcher: Batcher, scale: int, mesh: Mesh, deadline: float = math.inf) -> Iterator[Any]:
    """Yields what is collected from each call in order, but for those that would pass `deadline`.

    That is a time of `time.monotonic`. Nothing tells how long a first `Call` takes, so it runs.
    """
    memory = device_memory(mesh)
    work = fit(batcher, scale, memory // threads(mesh)) if memory else batcher(scale)
    pace = _Pace(deadline)

    @settings.isolated()
    def run_from(first: int) -> Any:
        rows = np.arange(first, first + work.size, dtype=np.int32)
        with contextlib.suppress(_TooLate):
            outputs = pace.run(work.call(np.minimum(rows, work.rows - 1)))
            return work.collect(rows[rows < work.rows], outputs)
        return None

    firsts = range(0, work.rows, work.size)
    pool = concurrent.futures.ThreadPoolExecutor(threads(mesh))
    try:
        parts = (pool.map if min(threads(mesh), len(firsts)) > 1 else map)(run_from, firsts)
        yield from (part for part in parts if part is not None)
    finally:  # after Ctrl-C, the calls under way end unheard
        pace.deadline = -math.inf
        pool.shutdown(wait=False, cancel_futures=True)


class _TooLate(Exception):
    """The work would not end in time."""


@dataclasses.dataclass
class _Pace:
    """Runs work of one shape for as long as it can end by the deadline."""

    deadline: float
    seconds: float = 0.0  # that the last call took, or would have

    def run(self, work: Call | Loop) -> Any:
        began = time.monotonic()

        def check(share: float) -> None:
            elapsed, allowed = time.monotonic() - began, self.deadline - began
            if share and elapsed > _TRIAL_SHARE * allowed:
                self.seconds = elapsed / share
            if self.seconds >= allowed:
                raise _TooLate

        check(0)
        outputs = jax.block_until_ready(work.run(check) if isinstance(work, Loop) else work.run())
        self.seconds = time.monotonic() - began
        return outputs


def fit(
    batcher: Batcher,
    scale: int,
    memory: int,
    footprint: Callable[[Call | Loop], int] = kernels.bytes_needed,
) -> Batches:
    """Lowers `scale` until the compiler's analysis says that a call fits in `memory` bytes."""
    while True:
        work = batcher(scale)
        try:
            excess = footprint(work.first_call()) / (USABLE_SHARE * memory)
        except jax.errors.JaxRuntimeError as error:
            if not is_out_of_memory(error):
                raise
            excess = _STEP_AFTER_REFUSAL
        if excess <= 1:
            return work
        if scale == 1:
            raise InputError(
                f"even one schedule of this graph at a time does not fit in the device's "
                f"{memory / 1e9:.3g} GB; JAX_PLATFORMS=cpu runs it on the host"
            )
        scale = max(1, scale // power_of_two(math.ceil(excess)))


def is_out_of_memory(error: Exception) -> bool:
    """Whether XLA, in compiling or in running, has found too little memory."""
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def device_memory(mesh: Mesh) -> int | None:
    """Returns the bytes that JAX may use on each device. A CPU states no limit."""
    return (mesh.local_devices[0].memory_stats() or {}).get("bytes_limit")


def fetch(tree: Any, places: Rows, mesh: Mesh) -> Any:
    """Brings some of a call's outputs to the host. `places` count along the first two axes."""
    if sharding.is_cpu(mesh) and mesh.size == 1:  # they are there already
        return _pick(jax.device_get(tree), places)
    local = jax.tree.map(lambda leaf: leaf.addressable_data(0), tree)
    return fetch_all(places, jax.jit(_pick)(local, np.resize(places, power_of_two(len(places)))))


def _pick(tree: Any, places: Rows) -> Any:
    return jax.tree.map(lambda leaf: leaf[divmod(places, leaf.shape[1])], tree)


def threads(mesh: Mesh) -> int:
    """Returns how many calls are under way at once. Several devices must take them in one order."""
    if mesh.size > 1:
        return 1
    if not sharding.is_cpu(mesh):
        return 2  # one is collected while the other runs
    return min(host.cores(), _MOST_THREADS)  # XLA gives a loop of small steps one core
