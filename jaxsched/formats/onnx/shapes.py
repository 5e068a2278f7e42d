"""Infers the shapes of an ONNX graph's tensors, also past ops that ONNX does not know."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsched.formats.onnx import folding
from jaxsched.formats.onnx import ops as onnx_ops
from jaxsched.formats.onnx.ops import Typed
from jaxsched.utils.errors import require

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


def infer(model: Any, graph: Any, given: Mapping[str, Typed] | None = None) -> dict[str, Typed]:
    """Returns the shapes in a model's graph, or in a body for which `given` has the outer ones.

    Stated shapes fill the gaps, unless one is wrong: then they were made for other inputs.
    """
    light, types = _light(model, graph, given or {})
    inferred = _inferred(light).types
    stated = [*graph.value_info, *graph.output]
    if all(
        inferred.get(name, typed).shape == typed.shape for name, typed in _fixed(stated).items()
    ):
        light.graph.value_info.extend(value for value in stated if value.name not in inferred)
        inferred = _inferred(light).types | inferred
    return types | inferred


def integers(model: Any, graph: Any, given: Mapping[str, Typed], names: set[str]) -> dict[str, int]:
    """Returns those of the tensors `names` that are one integer, and follow from shapes alone."""
    to_array = require("onnx", "onnx").numpy_helper.to_array
    values = _inferred(_light(model, graph, given)[0], names).values
    found = {name: to_array(values[name]) for name in names & values.keys()}
    return {name: int(value.item()) for name, value in found.items() if value.size == 1}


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
    if kind in ("GroupQueryAttention", "MultiHeadAttention") and not "".join(inputs[1:2]):
        heads = settings.get("num_heads", 1)
        return _unpacked(
            inputs[0], first[0], heads, heads + 2 * settings.get("kv_num_heads", heads)
        )
    if kind == "Attention" and (weights := types.get("".join(inputs[1:2]))) and weights.shape:
        width = settings.get("qkv_hidden_sizes", [weights.shape[-1] // 3])[-1]
        types[f"{first}: values"] = weights._replace(shape=(weights.shape[0], width))
        return [make("MatMul", [inputs[0], f"{first}: values"], first)]
    if kind in _KEEP_SHAPE:
        same = [*first, *node.output[3:4]] if kind.startswith("Skip") else first
        return [make("Identity", inputs[:1], [name]) for name in same if name]
    return [node]


def _unpacked(packed: str, output: str, query_heads: int, all_heads: int) -> list[Any]:
    """Returns nodes that cut the queries' share out of queries, keys and values in one tensor."""
    onnx = require("onnx", "onnx")
    numbers = {"heads": [0, 0, all_heads, -1], "flat": [0, 0, -1], "kept": list(range(query_heads))}
    names = {key: f"{output}: {key}" for key in (*numbers, "split", "queries")}
    make, tensor = onnx.helper.make_node, onnx.numpy_helper.from_array
    return [
        *(make("Constant", [], [names[k]], value=tensor(np.array(v))) for k, v in numbers.items()),
        make("Reshape", [packed, names["heads"]], [names["split"]]),
        make("Gather", [names["split"], names["kept"]], [names["queries"]], axis=2),
        make("Reshape", [names["queries"], names["flat"]], [output]),
    ]


def _forget_shapes(node: Any) -> None:
    for body in onnx_ops.subgraphs(node):
        del body.value_info[:]
        for value in (*body.input, *body.output):
            if value.type.HasField("tensor_type"):
                value.type.tensor_type.ClearField("shape")
        for inner in body.node:
            _forget_shapes(inner)


class _Inference(NamedTuple):
    types: dict[str, Typed]
    values: dict[str, Any]  # of the small tensors that were worked out on the way


def _inferred(light: Any, wanted: Collection[str] = ()) -> _Inference:
    """ONNX's inference stops where a shape is computed, so it takes turns with `folding`.

    It goes on until all shapes and the `wanted` values are known, or nothing more can be.
    """
    onnx, types, values = require("onnx", "onnx"), dict[str, Typed](), dict[str, Any]()
    while True:
        try:
            light = onnx.shape_inference.infer_shapes(light, data_prop=True)
        except (onnx.shape_inference.InferenceError, onnx.checker.ValidationError, ValueError):
            return _Inference(types | _fixed(light.graph.value_info), values)
        types |= _fixed(light.graph.value_info)
        made = (name for node in light.graph.node for name in node.output if name)
        is_done = all(name in types for name in made) and all(name in values for name in wanted)
        if is_done or not folding.fold(light):
            return _Inference(types, values)
        values = {tensor.name: tensor for tensor in light.graph.initializer}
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
