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
from typing import Any, NamedTuple

import jax

from jaxsched.core.tensors import Plan
from jaxsched.problem.errors import InputError
from jaxsched.problem.files import write_atomically

_folder: Path | None = None


def keep_in(folder: Path | None) -> None:
    """Stores traces in `folder` from now on. It must be private, since they are code."""
    global _folder
    _folder = folder


class Call(NamedTuple):
    """A kernel with its arguments."""

    kernel: "Kernel"
    arguments: tuple
    static: dict[str, Any]

    def run(self) -> Any:
        """Starts it, and returns its outputs on the device."""
        return self.kernel(*self.arguments, **self.static)

    def footprint(self) -> int:
        """Returns the bytes that it needs on each device. Running it then compiles nothing more."""
        return self.kernel.footprint(*self.arguments, **self.static)


def footprint(compiled: jax.stages.Compiled) -> int:
    """Returns the bytes that the compiler has set aside for a program on each device."""
    memory: Any = compiled.memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    return int(held + memory.temp_size_in_bytes + memory.generated_code_size_in_bytes)


class Kernel:
    """Jits a function whose keyword arguments are static and are told apart by their `repr`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self.jitted = jax.jit(function, static_argnames=_keyword_names(function))
        self._function = function
        self._loaded: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        with jax.enable_x64(False):  # the caller's own program may have it on
            program, arguments, static = self._program(arguments, static)
            return program(*arguments, **static)

    def bind(self, *arguments: Any, **static: Any) -> Call:
        """Returns the call, without running it."""
        return Call(self, arguments, static)

    def footprint(self, *arguments: Any, **static: Any) -> int:
        """See `Call.footprint`. JAX's own caches make a second question cheap."""
        with jax.enable_x64(False):
            program, arguments, static = self._program(arguments, static)
            return footprint(program.lower(*arguments, **static).compile())

    def _program(self, arguments: tuple, static: dict[str, Any]) -> tuple[Any, tuple, dict]:
        """Returns a jitted function that does the work, and what to pass to it."""
        if _folder is None or jax.device_count() > 1:
            return self.jitted, arguments, static
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple(
            jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))
            for leaf in leaves
        )
        signature = structure, types, tuple(static.items())
        with self._lock:
            if signature not in self._loaded:
                self._loaded[signature] = jax.jit(self._export(_folder, *signature).call)
        return self._loaded[signature], tuple(leaves), {}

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
