"""Compiled code on the host, and the cores that run it. Nothing here touches a JAX device."""

import functools
import gc
import hashlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])
# An array from `records`. Compiled code reads `array[row].field`, and Python `array["field"]`.
Records = Any

# Without numba's runtime nothing can be allocated, and passing an array counts no references.
_OPTIONS = {"_nrt": False, "forceinline": True, "error_model": "numpy", "no_cfunc_wrapper": True}

_unregistered: list[Callable[..., Any]] = []
_lock = threading.Lock()
_PACKAGE = Path(__file__).parents[1]
_CHILD = f"import sys; sys.path[:0] = sys.argv[1:]; import {__name__} as h; h._compile_from_stdin()"


def compiled(function: Function) -> Function:
    """Compiles with numba at the first call. The code allocates nothing, and frees the GIL."""

    ready: list[Any] = []

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not ready:
            with _lock:
                _fill_cache(call, arguments)
                ready.append(_dispatcher(function))
        return ready[0](*arguments)

    return cast(Function, call)


def inlined(function: Function) -> Function:
    """Lets `compiled` code call a function. Python runs it as it stands."""
    _unregistered.append(function)
    return function


def records(fields: type, shape: int | tuple[int, ...]) -> Records:
    """Returns a zeroed array of records, with the fields that a class annotates."""
    return np.zeros(shape, _record_type(fields))


def is_compiling() -> bool:
    """Whether any function is being compiled or loaded."""
    return _lock.locked()


def cores() -> int:
    """Returns how many this process may use."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return count or 1


@functools.cache
def source_digest() -> str:
    """Returns a digest of the whole package, on which any stored code depends."""
    digest = hashlib.sha256()
    for source in sorted(_PACKAGE.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


@functools.cache
def _record_type(fields: type) -> np.dtype:
    return np.dtype(list(fields.__annotations__.items()), align=True)


def _fill_cache(call: Any, arguments: tuple) -> None:
    """Has a child process compile what the cache lacks. If that fails, this one compiles it.

    Half of numba's compiler is Python, so in a thread it would take turns with JAX's tracing.
    """
    dispatcher = _dispatcher(call.__wrapped__)
    folder, name = dispatcher.stats.cache_path, call.__wrapped__.__qualname__
    if folder and sys.executable and not any(Path(folder).glob(f"*{name}*")):
        task = pickle.dumps((call, tuple(map(dispatcher.typeof_pyval, arguments))))
        command = [sys.executable, "-P", "-c", _CHILD, str(_PACKAGE.parent)]
        subprocess.run(command, input=task, capture_output=True)


def _compile_from_stdin() -> None:
    gc.disable()
    call, types = pickle.load(sys.stdin.buffer)
    _dispatcher(call.__wrapped__).compile(types)
    os._exit(0)  # tidying up would take half a second


@functools.cache
def _dispatcher(function: Callable[..., Any]) -> Any:
    import numba.extending  # which takes as long as a small job

    while _unregistered:
        numba.extending.register_jitable(**_OPTIONS)(_unregistered.pop())
    # numba's cache watches only this function's file, and would miss a change to what it calls.
    function.__qualname__ += f"_{source_digest()[:12]}"
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # numba found no folder to write to, so each process compiles
        return numba.njit(nogil=True, **_OPTIONS)(function)
