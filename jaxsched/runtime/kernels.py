"""`jax.jit` whose traces can outlive the process.

JAX's compilation cache is looked up by the traced program, so each new process still pays for
tracing, which here takes far longer than sampling. Stored `jax.export` modules spare that too.
"""

import concurrent.futures
import contextlib
import functools
import hashlib
import inspect
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxsched.runtime import settings
from jaxsched.runtime.sharding import is_cpu
from jaxsched.utils.errors import InputError
from jaxsched.utils.files import write_atomically

_folder: Path | None = None
_compiling: set[object] = set()


def keep_in(folder: Path | None) -> None:
    """Stores traces in `folder` from now on. It must be private, since they are code."""
    global _folder
    _folder = folder


def is_compiling() -> bool:
    """Whether any kernel is being traced, compiled or loaded."""
    return bool(_compiling)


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
        return footprint(self.kernel.lower(self).compile())


def compile_together(calls: Sequence[Call]) -> None:
    """Compiles those of `calls` that are new. One is traced while the others compile."""
    if new := [call for call in calls if not call.kernel.is_ready(call.arguments, call.static)]:
        with concurrent.futures.ThreadPoolExecutor(len(new)) as pool:
            for compiling in [pool.submit(call.kernel.lower(call).compile) for call in new]:
                # One that is too large for the device is made smaller when it is run.
                with _noted(), contextlib.suppress(jax.errors.JaxRuntimeError):
                    compiling.result()


def footprint(compiled: jax.stages.Compiled) -> int:
    """Returns the bytes that the compiler has set aside for a program on each device."""
    memory: Any = compiled.memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    return int(held + memory.temp_size_in_bytes + memory.generated_code_size_in_bytes)


class _Signature(NamedTuple):
    """All that a trace depends on among a call's arguments."""

    structure: Any
    types: tuple[tuple[tuple[int, ...], Any], ...]
    static: tuple

    @classmethod
    def of(cls, arguments: tuple, static: dict[str, Any]) -> "_Signature":
        leaves, structure = jax.tree.flatten(arguments)
        return cls(structure, tuple((x.shape, x.dtype) for x in leaves), tuple(static.items()))


class Kernel:
    """Jits a function whose keyword arguments are static and are told apart by their `repr`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self.jitted = jax.jit(function, static_argnames=_keyword_names(function))
        self._function = function
        self._programs: dict[_Signature, Any] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        with self._prepared(arguments, static) as (program, arguments, static):
            return program(*arguments, **static)

    def bind(self, *arguments: Any, **static: Any) -> Call:
        """Returns the call, without running it."""
        return Call(self, arguments, static)

    def is_ready(self, arguments: tuple, static: dict[str, Any]) -> bool:
        """Whether it has met these shapes before."""
        return _Signature.of(arguments, static) in self._programs

    def lower(self, call: Call) -> jax.stages.Lowered:
        """Traces a call. JAX's own caches make a second time cheap."""
        with self._prepared(call.arguments, call.static) as (program, arguments, static):
            return program.lower(*arguments, **static)

    @contextlib.contextmanager
    def _prepared(
        self, arguments: tuple, static: dict[str, Any]
    ) -> Iterator[tuple[Any, tuple, dict]]:
        """Yields a jitted function that does the work, and what to pass to it."""
        signature = _Signature.of(arguments, static)
        is_stored = _folder is not None and jax.device_count() == 1
        with settings.isolated(), _noted(signature not in self._programs):
            with self._lock:
                if is_stored and self._programs.get(signature) is None:
                    self._programs[signature] = jax.jit(self._export(_folder, *signature).call)  # type: ignore[arg-type]
                program = self._programs.setdefault(signature, None)
            if is_stored:
                yield program, tuple(jax.tree.leaves(arguments)), {}
            else:
                yield self.jitted, arguments, static

    def _export(
        self, folder: Path, structure: Any, types: tuple, static: tuple
    ) -> jax.export.Exported:
        labels = [(name, _label(value)) for name, value in static]
        identity = _environment(), _label(self._function), structure, types, labels
        path = folder / f"{hashlib.sha256(repr(identity).encode()).hexdigest()}.trace"
        with contextlib.suppress(OSError):
            stored = path.read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                return jax.export.deserialize(bytearray(stored[32:]))

        def flat(*leaves: Any) -> Any:
            return self._function(*jax.tree.unflatten(structure, leaves), **dict(static))

        mesh = dict(static).get("mesh")  # which may be the host's, beside an accelerator
        export = jax.export.export(
            jax.jit(flat), platforms=["cpu"] if mesh and is_cpu(mesh) else None
        )
        shapes = [jax.ShapeDtypeStruct(s, jax.dtypes.canonicalize_dtype(kind)) for s, kind in types]
        content = bytes(export(*shapes).serialize())
        with contextlib.suppress(InputError):  # a full disk only costs the next run its head start
            write_atomically(path, hashlib.sha256(content).digest() + content)
        return jax.export.deserialize(bytearray(content))


@contextlib.contextmanager
def _noted(is_new: bool = True) -> Iterator[None]:
    token = object()
    if is_new:
        _compiling.add(token)
    try:
        yield
    finally:
        _compiling.discard(token)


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
    precision = jax.config.values["jax_default_matmul_precision"]
    return repr((digest.hexdigest(), jax.__version__, jax.default_backend(), precision))
