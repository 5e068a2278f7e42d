"""Keeps the JAX settings of the caller's own program from reaching jaxsched's.

Each works as a decorator too. They hold for one thread, so a worker thread enters them again.
"""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator

import jax
import jaxlib.utils
from jax._src import config as jax_config

from jaxsched.utils.errors import InputError

_FATAL = 3  # a level of XLA's log. Real failures still raise.
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_ALLOCATION = (_PREALLOCATE, "XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION")


@functools.cache
def start_devices() -> None:
    """Starts JAX, if the caller has not, so that it takes a GPU's memory only as it needs it.

    By default it would take three quarters at once, and starve a target on the same GPU. The
    caller's own choice stands, and child processes inherit nothing.
    """
    if any(name in os.environ for name in _ALLOCATION):
        return
    os.environ[_PREALLOCATE] = "false"
    try:
        jax.devices()
    finally:
        os.environ.pop(_PREALLOCATE, None)


@functools.cache
def _first_process() -> int:
    return os.getpid()


def _check_process() -> None:
    """A fork leaves JAX's threads behind, and the child would wait for them for ever."""
    if _first_process() != os.getpid():
        raise InputError(
            "this process was forked after JAX had started, and cannot use it; start workers with "
            'multiprocessing.get_context("spawn")'
        )


@dataclasses.dataclass
class _CacheUse:
    """What `enable_cache` has asked for, which holds only while jaxsched is at work."""

    keeps_programs: bool = False
    hides_log: bool = False
    workers: set[object] = dataclasses.field(default_factory=set)


_cache = _CacheUse()


def keep_programs() -> None:
    """Has JAX's compilation cache take all that is compiled under `isolated`, however quickly."""
    _cache.keeps_programs = True


def hide_false_alarms() -> None:
    """Hides XLA's log under `isolated` on a CPU, where each load raises one (openxla/xla#44565)."""
    _cache.hides_log = jax.default_backend() == "cpu"


@contextlib.contextmanager
def _cache_scope() -> Iterator[None]:
    with contextlib.ExitStack() as scope:
        if _cache.keeps_programs:  # JAX has no public form of this setting for one thread
            scope.enter_context(jax_config.persistent_cache_min_compile_time_secs(0))
        if _cache.hides_log and jax.config.values["jax_logging_level"] == "NOTSET":
            _cache.workers.add(worker := object())
            jaxlib.utils.absl_set_min_log_level(_FATAL)
            scope.callback(_show_log, worker)
        yield


def _show_log(worker: object) -> None:
    _cache.workers.discard(worker)
    if not _cache.workers:
        jaxlib.utils.absl_set_min_log_level(int(os.environ.get("TF_CPP_MIN_LOG_LEVEL", "0")))


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """Lets ranks and types promote as in NumPy. It suits code that runs under a caller's `jit`."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def own_placement() -> Iterator[None]:
    """Sets aside the caller's mesh, and its guard against moving arrays."""
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    with jax.set_mesh(None) if has_mesh else contextlib.nullcontext(), jax.transfer_guard("allow"):
        yield


@contextlib.contextmanager
def isolated() -> Iterator[None]:
    """Gives all that could break a search, or change its result, JAX's default."""
    start_devices()
    _check_process()
    with (
        usual_promotion(),
        own_placement(),
        jax.enable_x64(False),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.debug_key_reuse(False),
        jax.check_tracer_leaks(False),
        jax.default_prng_impl("threefry2x32"),
        jax.threefry_partitionable(True),
        _cache_scope(),
    ):
        yield
