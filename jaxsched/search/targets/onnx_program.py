"""An ONNX model cut into one single-threaded ONNX Runtime session per op."""

import functools
import re
import statistics
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxsched.formats import text
from jaxsched.formats.onnx import ops as onnx_ops
from jaxsched.formats.onnx import shapes as onnx_shapes
from jaxsched.formats.onnx.ops import Dims, Op
from jaxsched.problem.graph import Graph
from jaxsched.search.targets import onnx_weights
from jaxsched.utils.errors import InputError, check_integer, located, require
from jaxsched.utils.files import PathLike

Inputs = Mapping[str, Any] | PathLike

# NumPy has no such types, so their values stay inside ONNX Runtime.
_OPAQUE = re.compile(r"tensor\((bfloat16|float[48].*|u?int[24])\)")


class Program:
    """Runs single ops of a model on the given inputs, and on random ones for the rest.

    Attributes:
      network: The model's ops.
      inputs: The model's inputs.
      expected: Those, and what one plain run of the whole model gives for every op's outputs.
    """

    def __init__(
        self,
        path: PathLike,
        dims: Dims | None = None,
        inline: bool = True,
        inputs: Inputs | None = None,
    ) -> None:
        self._given = _arrays(inputs)
        dims = {**(dims or {}), **{name: value.shape for name, value in self._given.items()}}
        self._onnx, self._runtime = require("onnx", "onnx"), require("onnxruntime", "onnx")
        with located(path):
            self.network = onnx_ops.parse(text.read_bytes(path), dims, inline)
            self._folder = Path(path).parent.resolve()
            try:
                self._prepare()
            except InputError:
                raise
            except Exception as error:  # ONNX Runtime's exceptions share no base
                raise InputError(
                    f"ONNX Runtime cannot run the model: {str(error)[:500].strip()}; if it needs "
                    "particular values, --inputs (inputs= in Python) gives them"
                ) from None

    def run(self, op: Op, values: dict[str, Any]) -> None:
        """Runs `op` on `values` and adds its outputs. Other threads go on meanwhile."""
        session, inputs, is_opaque = self._sessions[op.id]
        values.update(
            self._run(session, {name: values[name] for name in inputs}, op.outputs, is_opaque)
        )

    def _run(
        self, session: Any, inputs: dict[str, Any], outputs: list[str], is_opaque: bool
    ) -> dict[str, Any]:
        if not is_opaque:
            return dict(zip(outputs, session.run(outputs, inputs), strict=True))
        wrap = self._runtime.OrtValue.ortvalue_from_numpy
        inputs = {k: wrap(v) if isinstance(v, np.ndarray) else v for k, v in inputs.items()}
        made = zip(outputs, session.run_with_ort_values(outputs, inputs), strict=True)
        return {name: v if _OPAQUE.match(v.data_type()) else v.numpy() for name, v in made}

    def _prepare(self) -> None:
        model, rng = self.network.model, np.random.default_rng(0)
        onnx_weights.prepare(model, self._folder, rng)
        weights = onnx_ops.weight_names(model.graph)
        self.inputs = {
            v.name: self._random_input(v, rng) for v in model.graph.input if v.name not in weights
        }
        self.expected = self.inputs | self._run_whole()
        values = dict(self.inputs)
        makers = {name: op for op in self.network.constants for name in op.outputs}

        def constants(op: Op) -> Iterator[Op]:
            for maker in (makers[name] for name in op.inputs if name in makers):
                yield from (*constants(maker), maker)

        self._sessions = {}
        for op in self.network.ops:
            inputs = {name: values[name] for name in op.inputs if name in values}
            needed = {maker.id: maker for maker in constants(op)}.values()
            session = self._session([*needed, op], inputs, op.outputs)
            self._sessions[op.id] = session, list(inputs), bool(_opaque_outputs(session))
            if all(name in self.expected for name in op.outputs):
                values.update((name, self.expected[name]) for name in op.outputs)
            else:
                self.run(op, values)

    def whole_model(self) -> Callable[[], Any]:
        """Returns a call of the model as ONNX Runtime runs it by default, on all its threads."""
        outputs = [value.name for value in self.network.model.graph.output]
        ops = [*self.network.constants, *self.network.ops]
        session = self._session(ops, self.inputs, outputs, threads=0)
        is_opaque = bool(_opaque_outputs(session))
        return functools.partial(self._run, session, self.inputs, outputs, is_opaque=is_opaque)

    def _run_whole(self) -> dict[str, Any]:
        made = [name for op in self.network.ops for name in op.outputs]
        whole = self._session([*self.network.constants, *self.network.ops], self.inputs, made, True)
        opaque = _opaque_outputs(whole)
        plain = [name for name in made if name not in opaque]
        return self._run(whole, self.inputs, plain, is_opaque=False) if plain else {}

    def _session(
        self,
        ops: list[Op],
        inputs: dict[str, Any],
        outputs: list[str],
        runs_once: bool = False,
        threads: int = 1,
    ) -> Any:
        model, helper = self.network.model, self._onnx.helper
        used = {name for op in ops for name in op.inputs}
        graph = helper.make_graph(
            [op.node for op in ops],
            "part",
            [self._describe(name, value) for name, value in inputs.items()],
            [helper.make_empty_tensor_value_info(name) for name in outputs],
            [tensor for tensor in model.graph.initializer if tensor.name in used],
            sparse_initializer=[t for t in model.graph.sparse_initializer if t.values.name in used],
        )
        part = helper.make_model(
            graph,
            opset_imports=model.opset_import,
            functions=model.functions,
            ir_version=max(model.ir_version, 4),  # before 4, weights had to be inputs too
        )
        options = self._runtime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = threads
        options.log_severity_level = 4
        options.add_session_config_entry(
            "session.model_external_initializers_file_folder_path", str(self._folder)
        )
        if runs_once:  # packing would copy every weight
            options.add_session_config_entry("session.disable_prepacking", "1")
        return self._runtime.InferenceSession(
            part.SerializeToString(), options, ["CPUExecutionProvider"]
        )

    def _describe(self, name: str, value: Any) -> Any:
        helper = self._onnx.helper
        if isinstance(value, self._runtime.OrtValue):
            return helper.make_tensor_value_info(name, value.element_type(), value.shape())
        if isinstance(value, list):
            element = helper.np_dtype_to_tensor_dtype(value[0].dtype if value else np.dtype("f4"))
            return helper.make_tensor_sequence_value_info(name, element, None)
        return helper.make_tensor_value_info(
            name, helper.np_dtype_to_tensor_dtype(value.dtype), value.shape
        )

    def _random_input(self, value: Any, rng: np.random.Generator) -> Any:
        kind = value.type.tensor_type
        dtype = self._onnx.helper.tensor_dtype_to_np_dtype(kind.elem_type)
        # Integers come out as zeros, which are valid indices. A mask of zeros would hide all.
        made_up = np.asarray(rng.random([dim.dim_value for dim in kind.shape.dim]))
        made_up += "mask" in value.name.casefold() and dtype.kind in "iu"
        array = self._given.get(value.name, made_up).astype(dtype)
        if _OPAQUE.match(f"tensor({dtype})"):
            bits = array.view(f"u{array.itemsize}")
            return self._runtime.OrtValue.ortvalue_from_numpy_with_onnx_type(bits, kind.elem_type)
        return array.astype(str).astype(object) if dtype.kind == "O" else array


def _arrays(inputs: Inputs | None) -> dict[str, np.ndarray]:
    if inputs is None or isinstance(inputs, Mapping):
        return {name: np.asarray(value) for name, value in (inputs or {}).items()}
    try:
        with np.load(inputs) as archive:
            return dict(archive)
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{inputs}: expected arrays by name, as np.savez writes: {error}"
        ) from None


def _opaque_outputs(session: Any) -> set[str]:
    return {output.name for output in session.get_outputs() if _OPAQUE.match(output.type)}


def _bytes(value: Any) -> int:
    if isinstance(value, list | dict):  # a sequence, or a classifier's scores by label
        return sum(map(_bytes, value.values() if isinstance(value, dict) else value))
    if hasattr(value, "element_type"):
        return onnx_ops.Typed(tuple(value.shape()), value.element_type()).tensor.bytes
    return getattr(value, "nbytes", np.dtype("f4").itemsize)


def profile(
    path: PathLike, *, dims: Dims | None = None, repeats: int = 10, inputs: Inputs | None = None
) -> Graph:
    """Returns an ONNX model's graph with measured seconds and bytes.

    Args:
      path: The model.
      dims: Values for its symbolic dimensions, which otherwise are 1, or shapes for its inputs.
      repeats: Each op's runtime is its median over this many passes through the model.
      inputs: Values for some of its inputs by name, or the path of an .npz file with them. The
        others are random, or zeros if they are integers, or ones if they are masks of integers.
    """
    from tqdm.auto import trange

    repeats = check_integer("repeats", repeats, 1)
    program = Program(path, dims, inputs=inputs)
    seconds: dict[str, list[float]] = {op.id: [] for op in program.network.ops}
    for _ in trange(1 + repeats, desc="profiling", disable=None, delay=1, leave=False):
        values = dict(program.inputs)
        for op in program.network.ops:
            began = time.perf_counter()
            program.run(op, values)
            seconds[op.id].append(time.perf_counter() - began)

    model = program.network.model
    sizes = {name: t.tensor.bytes for name, t in onnx_shapes.infer(model, model.graph).items()}
    sizes |= {name: _bytes(value) for name, value in values.items()}
    medians = {op: statistics.median(times[1:]) for op, times in seconds.items()}
    onnx_ops.warn_of_a_dominant_body(program.network, medians)
    with located(path):
        return onnx_ops.to_graph(
            program.network, lambda op: medians[op.id], lambda name: sizes.get(name, 0)
        )
