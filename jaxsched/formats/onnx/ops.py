"""Finds the ops of an ONNX model that do real work, and the tensors between them."""

import collections
import graphlib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsched.problem.attributes.naming import Parts
from jaxsched.problem.attributes.values import Doubts
from jaxsched.problem.costs import roofline
from jaxsched.problem.costs.roofline import Tensor
from jaxsched.problem.graph import Graph, from_parts
from jaxsched.problem.weights import WeightReads
from jaxsched.utils import limits
from jaxsched.utils.errors import EstimateWarning, InputError, brief, check_integer, require

Dims = Mapping[str, int | Sequence[int]]  # a symbolic dimension's length, or an input's shape

_LONGEST_AXIS = 2**31
_MOST_NODES = 8 * limits.MAX_OPS  # once functions are inlined; many are constants, and no ops
_BITS = {"4": 4, "2": 2}  # by the digit in the names of the types that share a byte
RANDOM = ("Random", "Bernoulli", "Multinomial")


class Typed(NamedTuple):
    """A tensor's shape and element type."""

    shape: tuple[int, ...]
    element: int

    @property
    def tensor(self) -> Tensor:
        """Its shape and the bytes of an element, as the roofline takes them."""
        onnx = require("onnx", "onnx")
        if self.element not in onnx.helper.get_all_tensor_dtypes():
            return Tensor(self.shape, 4)
        name = onnx.TensorProto.DataType.Name(self.element)
        bits = _BITS.get(name.removeprefix("U").removeprefix("INT").removeprefix("FLOAT")[:1])
        whole = onnx.helper.tensor_dtype_to_np_dtype(self.element).itemsize
        return Tensor(self.shape, bits / 8 if bits else whole)


class Op(NamedTuple):
    """An ONNX node, with a unique id and every tensor that it or its subgraphs read."""

    id: str
    node: Any
    inputs: list[str]
    outputs: list[str]


class OnnxModel(NamedTuple):
    """An ONNX model whose nodes are sorted and whose input shapes are fixed."""

    model: Any
    ops: list[Op]
    constants: list[Op]  # nodes that depend on no input, and that a runtime computes only once
    guess: str | None  # says which dimensions were guessed


def parse(content: bytes, dims: Dims | None = None, inline: bool = True) -> OnnxModel:
    """Reads a model without its external weights. `dims` sets symbolic dimensions, else 1."""
    onnx = require("onnx", "onnx")
    try:
        model = onnx.load_model_from_string(content)
    except Exception as error:  # protobuf's own DecodeError
        raise InputError(f"the file is no valid ONNX model: {error}") from None
    guess = _fix_dimensions(model.graph, dims or {})
    if inline and model.functions:
        model = _inlined(model)
    nodes = _sorted(_identify(list(model.graph.node)))
    constant = weight_names(model.graph)
    known = constant | {value.name for value in model.graph.input}
    known.update(name for op in nodes for name in op.outputs)
    network = OnnxModel(model, [], [], guess)
    for op in nodes:
        if missing := set(op.inputs) - known:
            raise InputError(f"op {brief(op.id)} reads {brief(min(missing))}, which nothing makes")
        if constant.issuperset(op.inputs) and not op.node.op_type.startswith(RANDOM):
            constant.update(op.outputs)
            network.constants.append(op)
        else:
            network.ops.append(op)
    limits.check_graph_size(ops=len(network.ops))
    del model.graph.node[:]
    model.graph.node.extend(op.node for op in nodes)
    # Those are copies, and the ops must see any later change to the model.
    copies = {op.id: node for op, node in zip(nodes, model.graph.node, strict=True)}
    for ops in (network.ops, network.constants):
        ops[:] = [op._replace(node=copies[op.id]) for op in ops]
    return network


def to_graph(
    network: OnnxModel, seconds: Callable[[Op], float], size: Callable[[str], float]
) -> Graph:
    """Returns the graph with these costs."""
    edges, weights = links(network, size)
    runtimes, (memory, shared) = [(op.id, seconds(op)) for op in network.ops], weights.split()
    outputs, doubts = output_sizes(network, size), Doubts(tensors=network.guess)
    return from_parts(Parts(list(runtimes), list(edges), memory, outputs, shared, doubts))


def output_sizes(network: OnnxModel, size: Callable[[str], float]) -> dict[str, float]:
    """Returns what each op makes, without the optional outputs that nothing uses."""
    used = {name for op in network.ops for name in op.inputs}
    used.update(value.name for value in network.model.graph.output)
    return {op.id: sum(size(name) for name in op.outputs if name in used) for op in network.ops}


def links(
    network: OnnxModel, size: Callable[[str], float]
) -> tuple[list[tuple[str, str, float]], WeightReads]:
    """Returns the edges, which carry each shared tensor once, and the ops' weights.

    Any constant counts as a weight. An op also holds the weights inside its bodies.
    """
    producer = {name: op.id for op in network.ops for name in op.outputs}
    sizes: dict[tuple[str, str], float] = collections.defaultdict(float)
    stored, weights = _stored_forms(network), WeightReads()
    for op in network.ops:
        for name in op.inputs:
            if name in producer:
                sizes[producer[name], op.id] += size(name)
            for tensor in stored.get(name, ()):
                weights.add(tensor, size(tensor), op.id)
        for number, inner in enumerate(_weights_inside(op.node)):
            weights.add(
                (op.id, number), Typed(tuple(inner.dims), inner.data_type).tensor.bytes, op.id
            )
    return [(*edge, total) for edge, total in sizes.items()], weights


def warn_of_a_dominant_body(network: OnnxModel, seconds: Mapping[str, float]) -> None:
    """Says so if most of the time is inside one op whose body cannot be scheduled."""
    total = sum(seconds.values())
    for op in network.ops:
        if any(subgraphs(op.node)) and seconds[op.id] > roofline.DOMINANT_SHARE * total:
            warnings.warn(
                f"the {op.node.op_type} {brief(op.id)} holds {seconds[op.id] / total:.0%} of the "
                "time and stays one op, which leaves little to schedule; export its body alone",
                EstimateWarning,
                stacklevel=2,
            )


def _stored_forms(network: OnnxModel) -> dict[str, list[str]]:
    """Returns the tensors that a runtime keeps for each constant. Quantised weights stay so."""
    stored = {name: [name] for name in weight_names(network.model.graph)}
    for op in network.constants:
        sources = list(dict.fromkeys(tensor for name in op.inputs for tensor in stored[name]))
        is_quantised = op.node.op_type == "DequantizeLinear" or sources != op.inputs
        stored |= {name: sources if is_quantised else [name] for name in op.outputs}
    return stored


def _weights_inside(node: Any) -> Iterator[Any]:
    for body in subgraphs(node):
        yield from body.initializer
        for inner in body.node:
            yield from (
                a.t for a in inner.attribute if inner.op_type == "Constant" and a.HasField("t")
            )
            yield from _weights_inside(inner)


def weight_names(graph: Any) -> set[str]:
    """Returns the names of a graph's initializers."""
    sparse = (tensor.values for tensor in graph.sparse_initializer)
    return {tensor.name for tensor in (*graph.initializer, *sparse)}


def fixed_shape(kind: Any) -> tuple[int, ...] | None:
    """Returns the shape in a value's type, if it is a tensor's and wholly known."""
    shape = kind.tensor_type.shape
    is_known = all(dim.HasField("dim_value") and dim.dim_value >= 0 for dim in shape.dim)
    is_known &= kind.tensor_type.HasField("shape")
    return tuple(dim.dim_value for dim in shape.dim) if is_known else None


def subgraphs(node: Any) -> Iterator[Any]:
    """Yields the bodies of an If, Loop or Scan."""
    for attribute in node.attribute:
        yield from [attribute.g] if attribute.HasField("g") else attribute.graphs


def settings(node: Any) -> dict[str, Any]:
    """Returns a node's attributes that are numbers, lists of them or text."""
    found: dict[str, Any] = {}
    for attribute in node.attribute:
        text = attribute.s.decode(errors="replace")
        found[attribute.name] = list(attribute.ints) or text or attribute.i
    return found


def reads(node: Any) -> list[str]:
    """Returns the tensors that a node or its bodies read."""
    names = list(node.input)
    for body in subgraphs(node):
        local = weight_names(body) | {value.name for value in body.input}
        local.update(name for inner in body.node for name in inner.output)
        used = [name for inner in body.node for name in reads(inner)]
        names += [name for name in (*used, *(out.name for out in body.output)) if name not in local]
    return [name for name in dict.fromkeys(names) if name]  # "" is an omitted optional input


def _inlined(model: Any) -> Any:
    """Replaces each call of a local function by its body, unless that would pass the limit."""
    functions = {(function.domain, function.name): function for function in model.functions}
    counts: dict[tuple[str, str], int] = {}

    def count(nodes: Any, depth: int) -> int:
        limits.check_depth(depth)
        total = 0
        for node in nodes:
            if (name := (node.domain, node.op_type)) in functions and name not in counts:
                counts[name] = count(functions[name].node, depth + 1)
            total += counts.get(name, 1) + sum(count(b.node, depth + 1) for b in subgraphs(node))
        return total

    if (total := count(model.graph.node, 0)) > _MOST_NODES:
        limits.check_graph_size(ops=total)
    try:
        return require("onnx.inliner", "onnx").inline_local_functions(model, convert_version=True)
    except Exception:  # the calls then stay, and are counted as ops of unknown cost
        return model


def _identify(nodes: list[Any]) -> list[Op]:
    counts = collections.Counter(node.name for node in nodes)
    ops = []
    for index, node in enumerate(nodes):
        op = node.name
        if not op or counts[op] > 1:
            op = f"{op or node.op_type}_{index}"
            while op in counts:
                op += "_"
            counts[op] += 1
            node.name = op  # ONNX Runtime refuses repeated names
        ops.append(Op(op, node, reads(node), [name for name in node.output if name]))
    return ops


def _sorted(ops: list[Op]) -> list[Op]:
    producer: dict[str, int] = {}
    for index, op in enumerate(ops):
        for name in op.outputs:
            if producer.setdefault(name, index) != index:
                raise InputError(
                    f"op {brief(op.id)} makes {brief(name)}, which another op makes too"
                )
    waits = {
        i: [producer[name] for name in op.inputs if name in producer] for i, op in enumerate(ops)
    }
    if all(before < index for index in waits for before in waits[index]):
        return ops
    try:
        return [ops[index] for index in graphlib.TopologicalSorter(waits).static_order()]
    except graphlib.CycleError as error:
        cycle = " -> ".join(ops[index].id for index in error.args[1])
        raise InputError(f"the graph has a cycle: {cycle}") from None


def _fix_dimensions(graph: Any, dims: Dims) -> str | None:
    """Gives each dimension a length. Returns a remark if any had to be guessed."""

    def dimensions(values: Any) -> list[Any]:
        return [dim for value in values for dim in value.type.tensor_type.shape.dim]

    weights = weight_names(graph)
    inputs = {value.name: value for value in graph.input if value.name not in weights}
    free = [dim for dim in dimensions(graph.input) if dim.dim_value <= 0]
    names = {dim.dim_param or "?" for dim in free}
    lengths, is_set = dict[str, int](), set[str]()
    for name, value in dims.items():
        if name in inputs and (np.ndim(value) or name not in names):
            lengths |= _set_shape(inputs[name], np.ravel(np.array(value, object)).tolist())
            is_set.add(name)
        elif name not in names:
            raise InputError(
                f"the model has no symbolic dimension {brief(name)}; it has: "
                f"{', '.join(sorted(names)) or 'none'}, and the inputs {', '.join(inputs)}"
            )
    for name in dims.keys() - is_set:
        lengths[name] = check_integer(f"the dimension {name}", dims[name], 0, _LONGEST_AXIS)
    free = [
        d for d in dimensions(v for v in graph.input if v.name not in is_set) if d.dim_value <= 0
    ]
    guess = None
    if unset := sorted({dim.dim_param or "?" for dim in free} - lengths.keys()):
        guess = (
            f"took the symbolic dimensions {', '.join(unset)} as 1; --dims={unset[0]}=8 sets one, "
            f"and --dims={next(iter(inputs), 'x')}=8x128 the shape of an input"
        )
        warnings.warn(guess, EstimateWarning, stacklevel=2)
    stated = [d for d in dimensions([*graph.value_info, *graph.output]) if d.dim_param in names]
    for dim in (*free, *stated):
        dim.dim_value = lengths.get(dim.dim_param or "?", 1)
    return guess and f"reading {guess}"


def _set_shape(value: Any, shape: list[Any]) -> dict[str, int]:
    """Fixes an input's shape. Returns what that makes of its symbolic dimensions."""
    kind, place = value.type.tensor_type, f"the input {brief(value.name)}"
    shape = [check_integer(f"each dimension of {place}", n, 0, _LONGEST_AXIS) for n in shape]
    if not kind.HasField("shape"):
        for _ in shape:
            kind.shape.dim.add()
    stated = [
        dim.dim_value if dim.dim_value > 0 else dim.dim_param or "?" for dim in kind.shape.dim
    ]
    pairs = list(zip(stated, shape, strict=False))
    if len(stated) != len(shape) or any(isinstance(a, int) and a != b for a, b in pairs):
        raise InputError(f"{place} has the shape {stated}, which {shape} does not fit")
    for dim, length in zip(kind.shape.dim, shape, strict=True):
        dim.dim_value = length
    return {name: length for name, length in pairs if isinstance(name, str) and name != "?"}
