"""Compiled code on the host, and the cores that run it. Nothing here touches a JAX device."""

import atexit
import dataclasses
import functools
import gc
import hashlib
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])
# An array from `records`. Compiled code reads `array[row].field`, and Python `array["field"]`.
Records = Any
# numba compiles a function anew for each type of integer, and indexes fastest with unsigned ones.
signed, unsigned = cast(Callable[[Any], int], np.int64), cast(Callable[[Any], int], np.uint32)

# Without numba's runtime nothing can be allocated, and passing an array counts no references.
_OPTIONS: Any = {
    "_nrt": False,
    "forceinline": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}

# Inlining is all that this code needs of LLVM, and the higher levels take longer.
_CHILD_SETTINGS = {"NUMBA_OPT": "1"}
_CHILD = f"import sys; sys.path[:0] = sys.argv[1:]; import {__name__} as h; h._compile_from_stdin()"
_PACKAGE = Path(__file__).parents[1]


@dataclasses.dataclass
class _Code:
    """A function's machine code, for one choice of the arguments that are None."""

    dispatcher: Any
    child: subprocess.Popen | None  # that compiles it into numba's cache
    is_loaded: bool = False


_codes: dict[tuple[Any, str], _Code] = {}
_unregistered: list[Callable[..., Any]] = []
_starting, _loading = threading.Lock(), threading.Lock()


def compiled(function: Function) -> Function:
    """Compiles with numba at the first call. The code allocates nothing, and frees the GIL."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        code = compile_ahead(call, *arguments)
        if not code.is_loaded:
            with _loading:
                if code.child:
                    code.child.wait()  # if it failed, this process compiles
                _load_or_compile(code.dispatcher, _types(code.dispatcher, arguments))
                code.is_loaded = True
        return code.dispatcher(*arguments)

    return cast(Function, call)


def compile_ahead(call: Any, *arguments: Any) -> _Code:
    """Has a child process start on a `compiled` function for such arguments, unless it is cached.

    Half of numba's compiler is Python, so in a thread it would take turns with JAX's tracing.
    """
    key = call, "".join("0" if argument is None else "1" for argument in arguments)
    with _starting:
        if key not in _codes:
            dispatcher, child = _dispatcher(*key), None
            folder, name = dispatcher.stats.cache_path, dispatcher.py_func.__qualname__
            if folder and sys.executable and not any(Path(folder).glob(f"*{name}*")):
                child = _start_child(pickle.dumps((key, _types(dispatcher, arguments))))
            _codes[key] = _Code(dispatcher, child)
        return _codes[key]


def inlined(function: Function) -> Function:
    """Lets `compiled` code call a function. Python runs it as it stands."""
    _unregistered.append(function)
    return function


def records(fields: type, shape: int | tuple[int, ...]) -> Records:
    """Returns a zeroed array of records, with the fields that a class annotates."""
    return np.zeros(shape, _record_type(fields))


def is_compiling() -> bool:
    """Whether any function is being compiled or loaded."""
    return _loading.locked()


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


def _types(dispatcher: Any, arguments: tuple) -> tuple:
    return tuple(map(dispatcher.typeof_pyval, arguments))


def _load_or_compile(dispatcher: Any, signature: tuple) -> None:
    try:
        dispatcher.compile(signature)
    except Exception:  # a stored file that is damaged fails in any way; a real error comes again
        dispatcher.recompile()  # which empties the function's cache
        dispatcher.compile(signature)


def _start_child(task: bytes) -> subprocess.Popen:
    command = [sys.executable, "-P", "-c", _CHILD, str(_PACKAGE.parent)]
    with tempfile.TemporaryFile() as given:
        given.write(task)
        given.seek(0)
        quiet: Any = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        child = subprocess.Popen(command, stdin=given, env=_CHILD_SETTINGS | os.environ, **quiet)
    atexit.register(child.kill)
    return child


def _compile_from_stdin() -> None:
    gc.disable()
    sys.modules["scipy"] = None  # type: ignore[assignment]  # numba would load it for BLAS
    key, signature = pickle.load(sys.stdin.buffer)
    _dispatcher(*key).compile(signature)
    os._exit(0)  # tidying up would take half a second


def _dispatcher(call: Any, variant: str) -> Any:
    import numba.extending  # which takes as long as a small job

    while _unregistered:
        numba.extending.register_jitable(**_OPTIONS)(_unregistered.pop())
    function = types.FunctionType(call.__wrapped__.__code__, call.__wrapped__.__globals__)
    # numba's cache watches only this function's file, and would miss a change to what it calls.
    function.__qualname__ += f"_{variant}_{source_digest()[:12]}"
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # numba found no folder to write to, so each process compiles
        return numba.njit(nogil=True, **_OPTIONS)(function)
