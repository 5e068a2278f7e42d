"""Prepares a model's external weights, which ONNX Runtime then maps without a copy."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from jaxsched.formats.onnx import ops as onnx_ops
from jaxsched.utils.errors import EstimateWarning, InputError, brief, require

_LOADED_ELEMENTS = 1024  # a weight this small may be a shape, which inference must be able to read


def prepare(model: Any, folder: Path, rng: np.random.Generator) -> None:
    """Loads those that it could not map. Absent ones are made up: they do not affect the time."""
    onnx, absent = require("onnx", "onnx"), 0
    external = onnx.external_data_helper
    mappable = {tensor.name for tensor in model.graph.initializer}
    for tensor in filter(external.uses_external_data, _tensors(model.graph)):
        location = PurePath(external.ExternalDataInfo(tensor).location)
        if location.is_absolute() or ".." in location.parts:
            raise InputError(f"the weights {brief(str(location))} are outside the model's folder")
        if not (folder / location).exists():
            values = rng.random(tuple(tensor.dims), np.float32) / math.prod(tensor.dims[1:])
            dtype = onnx.helper.tensor_dtype_to_np_dtype(tensor.data_type)
            tensor.CopyFrom(onnx.numpy_helper.from_array(np.asarray(values, dtype), tensor.name))
            absent += 1
        elif tensor.name not in mappable or math.prod(tensor.dims) <= _LOADED_ELEMENTS:
            external.load_external_data_for_tensor(tensor, str(folder))
            tensor.data_location = onnx.TensorProto.DEFAULT
            del tensor.external_data[:]
    if absent:
        warnings.warn(
            f"used random values for {absent} weights whose file is absent",
            EstimateWarning,
            stacklevel=2,
        )


def _tensors(graph: Any) -> Iterator[Any]:
    yield from graph.initializer
    for node in graph.node:
        for attribute in node.attribute:
            yield from [attribute.t] if attribute.HasField("t") else attribute.tensors
        for body in onnx_ops.subgraphs(node):
            yield from _tensors(body)
