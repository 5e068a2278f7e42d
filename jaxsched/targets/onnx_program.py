"""An ONNX model cut into one single-threaded ONNX Runtime session per op."""

import math
import statistics
import time
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxsched.formats import onnx_costs, onnx_ops, text
from jaxsched.formats.onnx_ops import Op
from jaxsched.problem.errors import InputError, check_integer, located, require
from jaxsched.problem.files import PathLike
from jaxsched.problem.graph import Graph


class Program:
    """Runs single ops of a model on random inputs.

    Attributes:
      network: The model's ops.
      inputs: The model's inputs.
      expected: Those, and what one plain run of the whole model gives for every op's outputs.
    """

    def __init__(self, path: PathLike, dims: Mapping[str, int] | None = None) -> None:
        self._onnx, self._runtime = require("onnx", "onnx"), require("onnxruntime", "onnx")
        with located(path):
            content = text.read_bytes(path, large_if=onnx_ops.recognises)
            self.network = onnx_ops.parse(content, dims)
            try:
                self._prepare(Path(path).parent)
            except Exception as error:  # ONNX Runtime's exceptions share no base
                raise InputError(f"ONNX Runtime cannot run the model: {str(error)[:500]}") from None

    def run(self, op: Op, values: dict[str, Any]) -> None:
        """Runs `op` on `values` and adds its outputs. Other threads go on meanwhile."""
        session, inputs = self._sessions[op.id]
        outputs = session.run(op.outputs, {name: values[name] for name in inputs})
        values.update(zip(op.outputs, outputs, strict=True))

    def _prepare(self, folder: Path) -> None:
        model, rng = self.network.model, np.random.default_rng(0)
        self._load_weights(folder, rng)
        weights = onnx_ops.weight_names(model.graph)
        self.inputs = {
            v.name: self._random_input(v, rng) for v in model.graph.input if v.name not in weights
        }
        made = [name for op in self.network.ops for name in op.outputs]
        whole = self._session([*self.network.constants, *self.network.ops], self.inputs, made)
        self.expected = {
            **self.inputs,
            **dict(zip(made, whole.run(made, self.inputs), strict=True)),
        }
        makers = {name: op for op in self.network.constants for name in op.outputs}

        def constants(op: Op) -> Iterator[Op]:
            for maker in (makers[name] for name in op.inputs if name in makers):
                yield from (*constants(maker), maker)

        self._sessions = {}
        for op in self.network.ops:
            inputs = {name: self.expected[name] for name in op.inputs if name in self.expected}
            needed = {maker.id: maker for maker in constants(op)}.values()
            self._sessions[op.id] = self._session([*needed, op], inputs, op.outputs), list(inputs)

    def _session(self, ops: list[Op], inputs: dict[str, Any], outputs: list[str]) -> Any:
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
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 4
        return self._runtime.InferenceSession(
            part.SerializeToString(), options, ["CPUExecutionProvider"]
        )

    def _describe(self, name: str, value: Any) -> Any:
        helper = self._onnx.helper
        if isinstance(value, list):
            element = helper.np_dtype_to_tensor_dtype(value[0].dtype if value else np.dtype("f4"))
            return helper.make_tensor_sequence_value_info(name, element, None)
        return helper.make_tensor_value_info(
            name, helper.np_dtype_to_tensor_dtype(value.dtype), value.shape
        )

    def _random_input(self, value: Any, rng: np.random.Generator) -> np.ndarray:
        kind = value.type.tensor_type
        dtype = self._onnx.helper.tensor_dtype_to_np_dtype(kind.elem_type)
        # Integers come out as zeros, which are valid indices.
        return np.asarray(rng.random([dim.dim_value for dim in kind.shape.dim])).astype(dtype)

    def _load_weights(self, folder: Path, rng: np.random.Generator) -> None:
        """Reads external weights. Absent ones are made up, since they do not affect the time."""
        onnx, absent = self._onnx, 0
        external = onnx.external_data_helper
        for tensor in filter(external.uses_external_data, self.network.model.graph.initializer):
            if (folder / external.ExternalDataInfo(tensor).location).exists():
                external.load_external_data_for_tensor(tensor, str(folder))
                continue
            values = rng.random(tuple(tensor.dims)) / math.prod(tensor.dims[1:])
            dtype = onnx.helper.tensor_dtype_to_np_dtype(tensor.data_type)
            tensor.CopyFrom(onnx.numpy_helper.from_array(np.asarray(values, dtype), tensor.name))
            absent += 1
        if absent:
            warnings.warn(
                f"used random values for {absent} weights whose file is absent", stacklevel=2
            )


def profile(path: PathLike, *, dims: Mapping[str, int] | None = None, repeats: int = 10) -> Graph:
    """Returns an ONNX model's graph with measured seconds and bytes.

    Args:
      path: The model.
      dims: Values for its symbolic dimensions, which otherwise are 1.
      repeats: Each op's runtime is its median over this many passes through the model.
    """
    from tqdm.auto import trange

    check_integer("repeats", repeats, 1)
    program = Program(path, dims)
    seconds: dict[str, list[float]] = {op.id: [] for op in program.network.ops}
    for _ in trange(1 + repeats, desc="profiling", disable=None, delay=1, leave=False):
        values = dict(program.inputs)
        for op in program.network.ops:
            began = time.perf_counter()
            program.run(op, values)
            seconds[op.id].append(time.perf_counter() - began)

    inferred = onnx_costs.sizes(program.network)

    def size(name: str) -> int:
        if name not in program.expected:  # a weight
            return inferred.get(name, 0)
        value = program.expected[name]
        return sum(part.nbytes for part in (value if isinstance(value, list) else [value]))

    with located(path):
        return onnx_ops.to_graph(
            program.network, lambda op: statistics.median(seconds[op.id][1:]), size
        )
