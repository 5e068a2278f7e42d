"""Estimates an ONNX model's runtimes from its tensors' shapes."""

import math
import warnings
from typing import Any, NamedTuple

from jaxsched.formats import onnx_ops
from jaxsched.problem import roofline
from jaxsched.problem.errors import require
from jaxsched.problem.graph import Graph

# These only relabel memory.
_VIEWS = {"Flatten", "Identity", "Reshape", "Shape", "Size", "Squeeze", "Unsqueeze"}


class _Tensor(NamedTuple):
    shape: tuple[int, ...]
    item_bytes: int

    @property
    def elements(self) -> int:
        return math.prod(self.shape)

    @property
    def bytes(self) -> int:
        return self.elements * self.item_bytes


_SCALAR = _Tensor((), 4)


def estimate(network: onnx_ops.Network) -> Graph:
    """Returns the graph in seconds and bytes. A tensor of unknown shape takes a stand-in."""
    tensors = _infer(network.model)
    unknown = 0
    for op in network.ops:
        inputs = [tensors[name] for name in op.inputs[:1] if name in tensors]
        for name in op.outputs:
            if name not in tensors:
                tensors[name] = inputs[0] if inputs else _SCALAR
                unknown += 1
    if unknown:
        warnings.warn(
            f"found no shape for {unknown} tensors, and gave each that of its op's first input; "
            "`jaxsched profile` measures instead",
            stacklevel=2,
        )
    return onnx_ops.to_graph(
        network, lambda op: _seconds(op, tensors), lambda name: tensors.get(name, _SCALAR).bytes
    )


def sizes(network: onnx_ops.Network) -> dict[str, int]:
    """Returns the bytes of each tensor whose shape can be inferred."""
    return {name: tensor.bytes for name, tensor in _infer(network.model).items()}


def _infer(model: Any) -> dict[str, _Tensor]:
    onnx = require("onnx", "onnx")
    try:
        graph = onnx.shape_inference.infer_shapes(model, data_prop=True).graph
    except (onnx.shape_inference.InferenceError, onnx.checker.ValidationError, ValueError):
        graph = model.graph  # its own annotations remain, and the rest is counted as unknown

    def item_bytes(element_type: int) -> int:
        if element_type not in onnx.helper.get_all_tensor_dtypes():
            return _SCALAR.item_bytes
        return onnx.helper.tensor_dtype_to_np_dtype(element_type).itemsize

    tensors = {t.name: _Tensor(tuple(t.dims), item_bytes(t.data_type)) for t in graph.initializer}
    for value in (*graph.input, *graph.value_info, *graph.output):
        kind = value.type.tensor_type
        dims = kind.shape.dim
        if kind.HasField("shape") and all(
            d.HasField("dim_value") and d.dim_value >= 0 for d in dims
        ):
            tensors[value.name] = _Tensor(
                tuple(d.dim_value for d in dims), item_bytes(kind.elem_type)
            )
    return tensors


def _seconds(op: onnx_ops.Op, tensors: dict[str, _Tensor]) -> float:
    node = op.node
    if node.op_type in _VIEWS:
        return roofline.seconds(0, 0)
    first, second, *_ = [tensors.get(name, _SCALAR) for name in (*node.input, "", "")]
    output = tensors[op.outputs[0]] if op.outputs else _SCALAR
    attributes = {attribute.name: attribute for attribute in node.attribute}
    touched = [tensors.get(name, _SCALAR) for name in (*op.inputs, *op.outputs)]
    flops = max((tensor.elements for tensor in touched), default=0)
    if node.op_type in ("Conv", "FusedConv"):
        flops = 2 * output.elements * math.prod(second.shape[1:])
    elif node.op_type == "ConvTranspose":
        flops = 2 * first.elements * math.prod(second.shape[1:])
    elif node.op_type in ("MatMul", "FusedMatMul", "Gemm", "FusedGemm") and first.shape:
        transposed = "transA" in attributes and attributes["transA"].i and len(first.shape) > 1
        flops = 2 * output.elements * first.shape[-2 if transposed else -1]
    elif "kernel_shape" in attributes:
        flops = output.elements * math.prod(attributes["kernel_shape"].ints)
    elif node.op_type == "Gather":  # it reads only the rows that it returns
        return roofline.seconds(0, 2 * output.bytes)
    return roofline.seconds(flops, sum(tensor.bytes for tensor in touched))
