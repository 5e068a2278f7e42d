"""`jax.jit` whose traces can outlive the process.

JAX's compilation cache is looked up by the traced program, so each new process still pays for
tracing, which here takes far longer than sampling. Stored `jax.export` modules spare that too.
"""

import contextlib
import functools
import hashlib
import inspect
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from jaxsched.core.simulator import Plan
from jaxsched.problem.errors import InputError
from jaxsched.problem.files import write_atomically

_folder: Path | None = None


def keep_in(folder: Path | None) -> None:
    """Stores traces in `folder` from now on. It must be private, since they are code."""
    global _folder
    _folder = folder


class Kernel:
    """Jits a function whose keyword arguments are static and are told apart by their `repr`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self.jitted = jax.jit(function, static_argnames=_keyword_names(function))
        self._function = function
        self._loaded: dict[Any, Callable[..., Any]] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        with jax.enable_x64(False):  # the caller's own program may have it on
            return self._call(arguments, static)

    def _call(self, arguments: tuple, static: dict[str, Any]) -> Any:
        if _folder is None or jax.device_count() > 1:
            return self.jitted(*arguments, **static)
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple(
            jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))
            for leaf in leaves
        )
        signature = structure, types, tuple(static.items())
        with self._lock:
            if signature not in self._loaded:
                self._loaded[signature] = jax.jit(self._export(_folder, *signature).call)
        return self._loaded[signature](*leaves)

    def _export(
        self, folder: Path, structure: Any, types: tuple, static: tuple
    ) -> jax.export.Exported:
        settings = [(name, _label(value)) for name, value in static]
        identity = _environment(), _label(self._function), structure, types, settings
        path = folder / f"{hashlib.sha256(repr(identity).encode()).hexdigest()}.trace"
        with contextlib.suppress(OSError):
            stored = path.read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                return jax.export.deserialize(bytearray(stored[32:]))

        def flat(*leaves: Any) -> Any:
            return self._function(*jax.tree.unflatten(structure, leaves), **dict(static))

        content = bytes(jax.export.export(jax.jit(flat))(*types).serialize())
        with contextlib.suppress(InputError):  # a full disk only costs the next run its head start
            write_atomically(path, hashlib.sha256(content).digest() + content)
        return jax.export.deserialize(bytearray(content))


def _label(value: Any) -> str:
    """A function's `repr` holds its address, which differs in each process."""
    return f"{value.__module__}.{value.__qualname__}" if inspect.isfunction(value) else repr(value)


def _keyword_names(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


@functools.cache
def _environment() -> str:
    """Everything but the arguments that a trace depends on."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    options = jax.config.values
    names = "default_matmul_precision", "default_prng_impl", "threefry_partitionable"
    settings = [options.get(f"jax_{name}") for name in names]
    return repr((digest.hexdigest(), jax.__version__, jax.default_backend(), settings))


jax.export.register_namedtuple_serialization(Plan, serialized_name="jaxsched.Plan")
