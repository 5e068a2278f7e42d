"""`jax.jit` whose traces can outlive the process.

JAX's compilation cache is looked up by the traced program, so each new process still pays for
tracing, which here takes far longer than sampling. Stored `jax.export` modules spare that too.
"""

import concurrent.futures
import contextlib
import functools
import hashlib
import inspect
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh

from jaxsched.runtime import host, settings, sharding
from jaxsched.utils.errors import InputError
from jaxsched.utils.files import write_atomically

_folder: Path | None = None
_compiling: set[object] = set()
_TURNS_AHEAD = 4  # of a CPU. Each wait idles a core, and with none its progress would be unknown.


def keep_in(folder: Path | None) -> None:
    """Stores traces in `folder` from now on. It must be private, since they are code."""
    global _folder
    _folder = folder


def is_compiling() -> bool:
    """Whether any kernel is being traced, compiled or loaded."""
    return bool(_compiling) or host.is_compiling()


class Foreign:
    """Marks an argument that holds a caller's code, of which the stored traces know nothing."""


class Call(NamedTuple):
    """A kernel with its arguments."""

    kernel: "Kernel"
    arguments: tuple
    static: dict[str, Any]
    options: tuple[tuple[str, Any], ...] = ()  # for the compiler

    def run(self) -> Any:
        """Starts it, and returns its outputs on the device."""
        return self.kernel.run(self)

    def tuned(self, is_small: bool = False) -> "Call":
        """Asks the compiler for what suits a long loop of small steps on the call's device."""
        return self._replace(options=_options(sharding.platform(self.static["mesh"]), is_small))

    def on_one_core(self) -> "Call":
        """Keeps a CPU from splitting each array among its cores, which other calls are using."""
        if not sharding.is_cpu(self.static["mesh"]):
            return self
        serial = {
            "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
            "xla_cpu_multi_thread_eigen": False,
        }
        return self._replace(options=self.options + _not_in_flags(serial))


class Executor(NamedTuple):
    """How a loop's script acts, so that it can also be traced without being run."""

    launch: Callable[[Call], Any]
    upload: Callable[[Any], Any]  # puts a pytree on every device
    turns: Iterator[int]


class Loop(NamedTuple):
    """Calls that take turns on rows which stay on their devices, as one piece of work."""

    script: Callable[["Executor"], Any]
    turns: int
    mesh: Mesh

    def run(self, after_share: Callable[[float], None] = lambda _: None) -> Any:
        """Returns the outcome. `after_share` hears of the progress, and may raise to end it."""

        latest = None

        def launch(call: Call) -> Any:
            nonlocal latest
            latest = call.run()
            if not jax.tree.leaves(latest)[0].committed:  # or the next kernel would compile twice
                latest = jax.device_put(latest, sharding.by_rows(self.mesh))
            return latest

        def turns() -> Iterator[int]:
            for turn in range(self.turns):
                if turn % _TURNS_AHEAD == 1 and sharding.is_cpu(self.mesh):
                    jax.block_until_ready(latest)
                after_share(turn / self.turns)
                yield turn

        return self.script(Executor(launch, lambda tree: sharding.place(tree, self.mesh), turns()))


def dry_run(work: Call | Loop, outline: Callable[[Call], Any]) -> None:
    """Passes the calls of one turn to `outline`, which gives their outputs' shapes. None is run."""
    if isinstance(work, Call):
        outline(work)
        return

    def shapes(tree: Any, where: Any) -> Any:
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=where), tree)

    rows, whole = sharding.by_rows(work.mesh), sharding.everywhere(work.mesh)
    work.script(
        Executor(lambda call: shapes(outline(call), rows), lambda x: shapes(x, whole), iter([0]))
    )


def compile_together(works: Sequence[Call | Loop]) -> None:
    """Compiles the kernels that are new. One is traced while the others compile."""
    pool, compiling = concurrent.futures.ThreadPoolExecutor(), []

    def submit(call: Call) -> Any:
        if not call.kernel.is_ready(call):
            compiling.append(pool.submit(_compile, call.kernel.lower(call)))
        return call.kernel.outputs(call)

    try:
        for work in works:
            if isinstance(work, Loop) or not work.kernel.is_ready(work):
                dry_run(work, submit)
        for future in compiling:
            # One that is too large for the device is made smaller when it is run.
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C does not wait for the compiler


@settings.isolated()
def _compile(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    with _noted():
        return lowered.compile()


def bytes_needed(work: Call | Loop) -> int:
    """Returns the most that any call needs on each device. Running then compiles nothing more."""
    sizes = []

    def measure(call: Call) -> Any:
        sizes.append(call.kernel.footprint(call))
        return call.kernel.outputs(call)

    dry_run(work, measure)
    return max(sizes)


def footprint(compiled: jax.stages.Compiled) -> int:
    """Returns the bytes that the compiler has set aside for a program on each device."""
    memory: Any = compiled.memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    return int(held + memory.temp_size_in_bytes + memory.generated_code_size_in_bytes)


class _Signature(NamedTuple):
    """All that a program depends on in a call. Its trace does not depend on `options`."""

    structure: Any
    types: tuple[tuple[tuple[int, ...], Any], ...]
    static: tuple
    options: tuple

    @classmethod
    def of(cls, call: Call) -> "_Signature":
        leaves, structure = jax.tree.flatten(call.arguments)
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        return cls(structure, types, tuple(call.static.items()), call.options)


class Kernel:
    """Jits a function whose keyword arguments are static and are told apart by their `repr`.

    One of them is the `mesh` that it runs on, which may be the host's beside an accelerator. One
    that `donates_first` may overwrite its first argument.
    """

    def __init__(self, function: Callable[..., Any], donates_first: bool = False) -> None:
        assert "mesh" in _keyword_names(function), "a stored trace is for one kind of device"
        functools.update_wrapper(self, function)
        self._function, self._donated = function, int(donates_first)
        self.jitted = self._jit(())
        self._programs: dict[tuple[_Signature, bool], Any] = {}
        self._outputs: dict[_Signature, Any] = {}
        self._footprints: dict[_Signature, int] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        return self.run(self.bind(*arguments, **static))

    def bind(self, *arguments: Any, **static: Any) -> Call:
        """Returns the call, without running it."""
        return Call(self, arguments, static)

    def run(self, call: Call) -> Any:
        """Starts a call, and returns its outputs on the device."""
        with self._prepared(call) as (program, arguments, static):
            return program(*arguments, **static)

    def is_ready(self, call: Call) -> bool:
        """Whether it has met these shapes before."""
        return (_Signature.of(call), _stores_traces(call)) in self._programs

    def lower(self, call: Call) -> jax.stages.Lowered:
        """Traces a call. JAX's own caches make a second time cheap."""
        with self._prepared(call) as (program, arguments, static):
            return program.lower(*arguments, **static)

    def outputs(self, call: Call) -> Any:
        """Returns the shapes of a call's outputs."""
        signature = _Signature.of(call)
        if signature not in self._outputs:
            self._outputs[signature] = self.lower(call).out_info
        return self._outputs[signature]

    def footprint(self, call: Call) -> int:
        """Compiles a call. The answer is kept: on a GPU, asking takes longer than a draw."""
        signature = _Signature.of(call)
        if signature not in self._footprints:
            self._footprints[signature] = footprint(_compile(self.lower(call)))
        return self._footprints[signature]

    @contextlib.contextmanager
    def _prepared(self, call: Call) -> Iterator[tuple[Any, tuple, dict]]:
        """Yields a jitted function that does the work, and what to pass to it."""
        key = signature, is_stored = _Signature.of(call), _stores_traces(call)
        with settings.isolated(), _noted(key not in self._programs), _on(call.static["mesh"]):
            with self._lock:
                if key not in self._programs:
                    self._programs[key] = (
                        self._load(call, signature) if is_stored else self._jit(call.options)
                    )
            if is_stored:
                yield self._programs[key], tuple(jax.tree.leaves(call.arguments)), {}
            else:
                yield self._programs[key], call.arguments, call.static

    def _jit(self, options: tuple) -> Any:
        return jax.jit(
            self._function,
            static_argnames=_keyword_names(self._function),
            donate_argnums=range(self._donated),
            compiler_options=dict(options),
        )

    def _load(self, call: Call, signature: _Signature) -> Any:
        assert _folder is not None
        return jax.jit(
            self._export(_folder, *signature[:-1]).call,
            donate_argnums=range(len(jax.tree.leaves(call.arguments[: self._donated]))),
            compiler_options=dict(call.options),
        )

    def _export(
        self, folder: Path, structure: Any, types: tuple, static: tuple
    ) -> jax.export.Exported:
        labels = [(name, _label(value)) for name, value in static]
        precision = jax.config.values["jax_default_matmul_precision"]
        identity = _environment(), precision, _label(self._function), structure, types, labels
        path = folder / f"{hashlib.sha256(repr(identity).encode()).hexdigest()}.trace"
        with contextlib.suppress(OSError):
            stored = path.read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                return jax.export.deserialize(bytearray(stored[32:]))

        def flat(*leaves: Any) -> Any:
            return self._function(*jax.tree.unflatten(structure, leaves), **dict(static))

        platforms = ["cpu"] if sharding.is_cpu(dict(static)["mesh"]) else None
        # It may change between releases of JAX, but a stored trace serves only one.
        unstable = [jax.export.DisabledSafetyCheck.custom_call("LayoutConstraint")]
        export = jax.export.export(jax.jit(flat), platforms=platforms, disabled_checks=unstable)
        shapes = [jax.ShapeDtypeStruct(s, jax.dtypes.canonicalize_dtype(kind)) for s, kind in types]
        content = bytes(export(*shapes).serialize())
        with contextlib.suppress(InputError):  # a full disk only costs the next run its head start
            write_atomically(path, hashlib.sha256(content).digest() + content)
        return jax.export.deserialize(bytearray(content))


def _on(mesh: Mesh) -> contextlib.AbstractContextManager:
    """Sends NumPy's arrays to the host's CPU, if that is the mesh and JAX's default is not."""
    is_aside = sharding.is_cpu(mesh) and jax.default_backend() != "cpu"
    return jax.default_device(mesh.devices.flat[0]) if is_aside else contextlib.nullcontext()


def _stores_traces(call: Call) -> bool:
    is_ours = not any(isinstance(argument, Foreign) for argument in call.arguments)
    return is_ours and _folder is not None and jax.device_count() == 1


@functools.cache
def _options(platform: str, is_small: bool) -> tuple[tuple[str, Any], ...]:
    """Returns the compiler's options, but for those that XLA_FLAGS sets."""
    options: dict[str, Any] = {}
    if platform == "gpu":
        options = {
            # Replays a whole loop as one CUDA graph. The list replaces XLA's own.
            "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,WHILE",
            # The products are small, and timing each in many forms would take minutes.
            "xla_gpu_enable_triton_gemm": False,
            "xla_gpu_autotune_level": 0,
        }
    elif platform == "cpu" and not is_small:
        options = {"xla_cpu_prefer_vector_width": 512}
    elif platform == "cpu":  # halves the time to compile, and slows the code by up to a third
        options = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
        if jax.__version_info__ < (0, 11):  # an option that XLA lacks is an error
            options["xla_cpu_use_fusion_emitters"] = False
    return _not_in_flags(options)


def _not_in_flags(options: dict[str, Any]) -> tuple[tuple[str, Any], ...]:
    return tuple(one for one in options.items() if one[0] not in os.environ.get("XLA_FLAGS", ""))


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
    """What every trace of this process depends on."""
    return repr((host.source_digest(), jax.__version__, jax.default_backend()))
