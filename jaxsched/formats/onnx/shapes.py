"""Infers the shapes of an ONNX graph's tensors, also past ops that ONNX does not know."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxsched.costs.roofline import Tensor
from jaxsched.formats.onnx import folding
from jaxsched.formats.onnx import ops as onnx_ops
from jaxsched.utils.errors import require

_BITS = {"4": 4, "2": 2}  # by the digit in the names of the types that share a byte
# ONNX Runtime's own ops, and the standard op whose first output has the same shape.
_LIKE = {"FusedConv": "Conv", "FusedGemm": "Gemm", "GemmFastGelu": "MatMul"}
_KEEP_SHAPE = {
    *("BiasAdd", "BiasGelu", "FastGelu", "Gelu", "QuickGelu", "RotaryEmbedding", "QLinearAdd"),
    *("SimplifiedLayerNormalization", "SkipLayerNormalization", "SkipSimplifiedLayerNormalization"),
    *("Attention", "QAttention", "MultiHeadAttention", "GroupQueryAttention", "QLinearMul"),
    *("QLinearLeakyRelu", "QLinearSigmoid", "QLinearSoftmax"),
}
_PACKED_PRODUCTS = ("MatMulNBits", "MatMulBnb4")
_MIXED_PRODUCTS = ("DynamicQuantizeMatMul", "MatMulIntegerToFloat")


class Typed(NamedTuple):
    """A tensor's shape and element type."""

    shape: tuple[int, ...]
    element: int

    @property
    def tensor(self) -> Tensor:
        """The same for the roofline."""
        onnx = require("onnx", "onnx")
        if self.element not in onnx.helper.get_all_tensor_dtypes():
            return Tensor(self.shape, 4)
        name = onnx.TensorProto.DataType.Name(self.element)
        bits = _BITS.get(name.removeprefix("U").removeprefix("INT").removeprefix("FLOAT")[:1])
        whole = onnx.helper.tensor_dtype_to_np_dtype(self.element).itemsize
        return Tensor(self.shape, bits / 8 if bits else whole)


def infer(model: Any, graph: Any, given: Mapping[str, Typed] | None = None) -> dict[str, Typed]:
    """Returns the shapes in a model's graph, or in a body for which `given` has the outer ones.

    Stated shapes fill the gaps, unless one is wrong: then they were made for other inputs.
    """
    light, types = _light(model, graph, given or {})
    inferred = _inferred(light)
    stated = [*graph.value_info, *graph.output]
    if all(
        inferred.get(name, typed).shape == typed.shape for name, typed in _fixed(stated).items()
    ):
        light.graph.value_info.extend(value for value in stated if value.name not in inferred)
        inferred = _inferred(light) | inferred
    return types | inferred


def _light(model: Any, graph: Any, given: Mapping[str, Typed]) -> tuple[Any, dict[str, Typed]]:
    """Returns a model without large weights, stated shapes or opaque ops, and its inputs."""
    helper = require("onnx", "onnx").helper
    types = {t.name: Typed(tuple(t.dims), t.data_type) for t in graph.initializer}
    types |= {
        t.values.name: Typed(tuple(t.dims), t.values.data_type) for t in graph.sparse_initializer
    }
    small = [
        t
        for t in graph.initializer
        if math.prod(t.dims) <= folding.MOST_ELEMENTS and not t.data_location
    ]
    types = _fixed(graph.input) | dict(given) | types
    nodes = [stand_in for node in graph.node for stand_in in _stand_ins(node, types)]
    inputs = [helper.make_tensor_value_info(name, t.element, t.shape) for name, t in types.items()]
    inputs += [value for value in graph.input if value.name not in types]
    light = helper.make_model(
        helper.make_graph(nodes, "shapes", inputs, [], small),
        opset_imports=model.opset_import,
        functions=model.functions,
        ir_version=max(model.ir_version, 4),
    )
    for node in light.graph.node:
        _forget_shapes(node)
    return light, types


def _stand_ins(node: Any, types: dict[str, Typed]) -> list[Any]:
    """Returns standard nodes that make outputs of the same shapes. They may add to `types`."""
    make, kind = require("onnx", "onnx").helper.make_node, node.op_type
    settings, inputs, first = onnx_ops.settings(node), list(node.input), node.output[:1]
    if kind == "Loop":  # ONNX allows what is carried to change its shape, which it seldom does
        return [make("Identity", [a], [b]) for a, b in zip(inputs[2:], node.output, strict=False)]
    if node.domain in ("", "ai.onnx") and kind != "SimplifiedLayerNormalization":
        return [node]
    if kind in _PACKED_PRODUCTS and {"K", "N"} <= settings.keys():
        inputs[1:2] = [f"{first}: weights"]
        types[inputs[1]] = Typed((settings["K"], settings["N"]), 1)
    if kind in (*_PACKED_PRODUCTS, *_MIXED_PRODUCTS) or (
        kind == "FusedMatMul" and not any(v for k, v in settings.items() if k.startswith("trans"))
    ):
        return [make("MatMul", inputs[:2], first)]
    if kind in _LIKE:
        like = make(_LIKE[kind], inputs[:2], first)
        like.attribute.extend(node.attribute)
        return [like]
    if kind in _KEEP_SHAPE and (kind != "GroupQueryAttention" or "".join(inputs[1:2])):
        same = [*first, *node.output[3:4]] if kind.startswith("Skip") else first
        return [make("Identity", inputs[:1], [name]) for name in same if name]
    return [node]


def _forget_shapes(node: Any) -> None:
    for body in onnx_ops.subgraphs(node):
        del body.value_info[:]
        for value in (*body.input, *body.output):
            if value.type.HasField("tensor_type"):
                value.type.tensor_type.ClearField("shape")
        for inner in body.node:
            _forget_shapes(inner)


def _inferred(light: Any) -> dict[str, Typed]:
    """ONNX's inference stops where a shape is computed, so it takes turns with `folding`."""
    onnx, types = require("onnx", "onnx"), dict[str, Typed]()
    while True:
        try:
            light = onnx.shape_inference.infer_shapes(light, data_prop=True)
        except (onnx.shape_inference.InferenceError, onnx.checker.ValidationError, ValueError):
            return types | _fixed(light.graph.value_info)
        types |= _fixed(light.graph.value_info)
        made = (name for node in light.graph.node for name in node.output if name)
        if all(name in types for name in made) or not folding.fold(light):
            return types
        types |= {t.name: Typed(tuple(t.dims), t.data_type) for t in light.graph.initializer}
        known = [value for value in light.graph.value_info if _fixed([value])]
        del light.graph.value_info[:]
        light.graph.value_info.extend(known)


def _fixed(values: Any) -> dict[str, Typed]:
    return {
        value.name: Typed(shape, value.type.tensor_type.elem_type)
        for value in values
        if (shape := onnx_ops.fixed_shape(value.type)) is not None
    }
