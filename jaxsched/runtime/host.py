"""Compiled code on the host, and the cores that run it. Nothing here touches a JAX device."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compiles with numba at the first call. The code releases the interpreter's lock."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return _dispatcher(function)(*arguments)

    return cast(Function, call)


@functools.cache
def _dispatcher(function: Function) -> Function:
    import numba  # which takes as long as a small job

    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no folder to write to, so each process compiles
        return numba.njit(**options)(function)


def cores() -> int:
    """Returns how many this process may use."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return count or 1
