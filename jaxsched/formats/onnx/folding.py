"""Works out the small tensors from which a model computes its shapes, with ONNX's own evaluator."""

import contextlib
import math
import warnings
from typing import Any

import numpy as np

from jaxsched.formats.onnx import ops as onnx_ops
from jaxsched.utils.errors import require

MOST_ELEMENTS = 1024  # of a tensor whose values, as a shape or as indices, may matter


def fold(model: Any) -> bool:
    """Replaces each node with small outputs that need no input's values by those outputs.

    The model's inferred shapes must be its `value_info`. Returns whether any node was replaced.
    """
    graph, kept = model.graph, []
    types = {value.name: value.type for value in (*graph.input, *graph.value_info)}
    values = {tensor.name: tensor for tensor in graph.initializer}
    for node in graph.node:
        made = []
        # An op that ONNX cannot infer or run only leaves its outputs unknown.
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            if any(_shape(types.get(name)) is None for name in node.output if name):
                types |= _infer(model, node, types, values)
            made = _evaluate(model, node, types, values)
        values.update((tensor.name, tensor) for tensor in made)
        graph.initializer.extend(made)
        kept += [] if made else [node]
    has_changed = len(kept) < len(graph.node)
    del graph.node[:]
    graph.node.extend(kept)
    return has_changed


def _infer(model: Any, node: Any, types: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    onnx = require("onnx", "onnx")
    schema = onnx.defs.get_schema(node.op_type, _versions(model)[node.domain], node.domain)
    given = {name: types[name] for name in node.input if name}
    found = onnx.shape_inference.infer_node_outputs(
        schema, node, given, {name: values[name] for name in given if name in values}
    )
    return {name: kind for name, kind in found.items() if _shape(kind) is not None}


def _evaluate(model: Any, node: Any, types: dict[str, Any], values: dict[str, Any]) -> list[Any]:
    onnx, names = require("onnx", "onnx"), [name for name in node.output if name]
    shapes = [_shape(types.get(name)) for name in names]
    if any(shape is None or math.prod(shape) > MOST_ELEMENTS for shape in shapes):
        return []
    if node.op_type.startswith(onnx_ops.RANDOM) or any(onnx_ops.subgraphs(node)):
        return []
    if node.op_type in ("Shape", "Size"):  # a view with no memory of its own will do
        inputs = {node.input[0]: np.broadcast_to(False, _shape(types[node.input[0]]))}  # type: ignore[arg-type]
    elif all(name in values for name in node.input if name):
        inputs = {name: onnx.numpy_helper.to_array(values[name]) for name in node.input if name}
    else:
        return []
    evaluator = require("onnx.reference", "onnx").ReferenceEvaluator(
        onnx.helper.make_function("", "node", list(inputs), names, [node], model.opset_import)
    )
    outputs = evaluator.run(None, inputs, attributes={})
    return [
        onnx.numpy_helper.from_array(np.asarray(v), name)
        for v, name in zip(outputs, names, strict=True)
    ]


def _versions(model: Any) -> dict[str, int]:
    return {
        "" if entry.domain == "ai.onnx" else entry.domain: entry.version
        for entry in model.opset_import
    }


def _shape(kind: Any) -> tuple[int, ...] | None:
    return None if kind is None else onnx_ops.fixed_shape(kind)
