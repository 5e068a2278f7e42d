"""Estimates an ONNX model's runtimes from its tensors' shapes."""

import warnings
from collections.abc import Mapping, MutableMapping
from typing import Any, NamedTuple

from jaxsched.formats.onnx import ops as onnx_ops
from jaxsched.formats.onnx import shapes as onnx_shapes
from jaxsched.formats.onnx.ops import Typed
from jaxsched.problem.attributes.naming import Drawing, Sources
from jaxsched.problem.attributes.values import Doubts
from jaxsched.problem.costs import roofline
from jaxsched.problem.costs.op_table import Pricer
from jaxsched.problem.costs.roofline import ABSENT, OpCall
from jaxsched.utils.errors import EstimateWarning, require

_SCALAR = Typed((), 1)
_MOST_TURNS = 2**31 - 2  # exporters give the largest integer as the length of a while loop


class _Scope(NamedTuple):
    """The tensors that a graph or a body can see."""

    types: MutableMapping[str, Typed]
    integers: Mapping[str, int]  # the constants among them that could be a loop's length


class _Estimator:
    def __init__(self, model: Any) -> None:
        self._model, self.pricer, self.shapeless, self.tensors = model, Pricer(), 0, 0

    def enter(self, graph: Any, given: Mapping[str, Typed], integers: Mapping[str, int]) -> _Scope:
        types = onnx_shapes.infer(self._model, graph, given)
        known = {**integers, **_integers(graph)}
        lengths = {name for node in graph.node if node.op_type == "Loop" for name in node.input[:1]}
        if computed := lengths - known.keys() - {""}:
            known |= onnx_shapes.integers(self._model, graph, given, computed)
        return _Scope(types, known)

    def seconds(self, node: Any, scope: _Scope) -> float:
        """A tensor of unknown shape takes that of the node's first input."""
        reads, made = onnx_ops.reads(node), [name for name in node.output if name]
        self.tensors += len(made)
        for name in (name for name in made if name not in scope.types):
            scope.types[name] = scope.types.get("".join(reads[:1]), _SCALAR)
            self.shapeless += 1
        if node.op_type in ("If", "Loop", "Scan") and any(onnx_ops.subgraphs(node)):
            return roofline.OVERHEAD_SECONDS + self._inside(node, scope)
        tensors = {name: scope.types.get(name, _SCALAR).tensor for name in (*reads, *made)}
        call = OpCall(
            inputs=[tensors.get(name, ABSENT) for name in node.input],
            outputs=[tensors[name] for name in made],
            settings=onnx_ops.settings(node),
            traffic=sum(tensor.bytes for tensor in tensors.values()),
        )
        return roofline.seconds(*self.pricer.work(node.op_type, call, node.domain))

    def _inside(self, node: Any, scope: _Scope) -> float:
        """A loop costs its body times its length, and a branch its dearest side."""
        arguments, turns = [scope.types.get(name) for name in node.input], 1
        if node.op_type == "Scan":
            arguments, turns = _scanned(onnx_ops.settings(node), arguments)
        elif node.op_type == "Loop":
            turns = scope.integers.get("".join(node.input[:1]), _MOST_TURNS + 1)
            self.pricer.endless_loops += turns > _MOST_TURNS
            turns = 1 if turns > _MOST_TURNS else max(turns, 0)
        outer = {name: scope.types[name] for name in onnx_ops.reads(node) if name in scope.types}
        costs = []
        for body in onnx_ops.subgraphs(node):
            bound = {v.name: t for v, t in zip(body.input, arguments, strict=False) if t}
            inner = self.enter(body, outer | bound, scope.integers)
            costs.append(sum(self.seconds(n, inner) for n in body.node if n.op_type != "Constant"))
        return turns * max(costs)


def estimate(network: onnx_ops.OnnxModel) -> Drawing:
    """Returns the ops and edges in seconds and bytes."""
    estimator = _Estimator(network.model)
    scope = estimator.enter(network.model.graph, {}, {})
    seconds = {op.id: estimator.seconds(op.node, scope) for op in network.ops}
    estimator.pricer.warn()
    onnx_ops.warn_of_a_dominant_body(network, seconds)
    guess = network.guess
    if estimator.shapeless:
        unknown = (
            f"found no shape for {estimator.shapeless} tensors, "
            f"{estimator.shapeless / estimator.tensors:.0%} of all, and gave each that of its op's "
            "first input, so their sizes and runtimes may be far off; `jaxsched profile` measures "
            "them, at the shapes that --dims gives"
        )
        warnings.warn(unknown, EstimateWarning, stacklevel=2)
        guess = guess or f"reading {unknown}"

    def size(name: str) -> float:
        return scope.types.get(name, _SCALAR).tensor.bytes

    (edges, weights), outputs = onnx_ops.links(network, size), onnx_ops.output_sizes(network, size)
    memory, shared = weights.split()
    columns = {"runtime": seconds, "memory": memory, "output_size": outputs}
    return Drawing(
        [
            (op.id, {"label": op.node.op_type} | {k: v.get(op.id) for k, v in columns.items()})
            for op in network.ops
        ],
        [(source, target, {"size": size}) for source, target, size in edges],
        Sources("the roofline, in seconds", "the tensors' shapes, in bytes", "the weights"),
        shared_memory=shared,
        doubts=Doubts(tensors=guess),
    )


def _scanned(
    settings: Mapping[str, Any], arguments: list[Typed | None]
) -> tuple[list[Typed | None], int]:
    """Returns what a Scan's body gets, and the number of turns."""
    count, turns = settings.get("num_scan_inputs", 0), 1
    sliced, axes = arguments[: len(arguments) - count], settings.get("scan_input_axes", [0] * count)
    for typed, axis in zip(arguments[len(sliced) :], axes, strict=False):
        if typed and -len(typed.shape) <= axis < len(typed.shape):
            shape = list(typed.shape)
            turns, typed = shape.pop(axis), typed._replace(shape=tuple(shape))
        sliced.append(typed)
    return sliced, turns


def _integers(graph: Any) -> dict[str, int]:
    onnx = require("onnx", "onnx")
    constants: dict[str, Any] = {tensor.name: tensor for tensor in graph.initializer}
    for node in (node for node in graph.node if node.op_type == "Constant" and node.attribute):
        constants["".join(node.output[:1])] = onnx.helper.get_attribute_value(node.attribute[0])
    found = {name: value for name, value in constants.items() if isinstance(value, int)}
    for name, value in constants.items():
        is_integer = getattr(value, "data_type", None) == onnx.TensorProto.INT64
        if is_integer and set(value.dims) <= {1} and not value.data_location:
            found[name] = int(onnx.numpy_helper.to_array(value).item())
    return found
