"""Finds the ops of an ONNX model that do real work, and the tensors between them."""

import collections
import graphlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from jaxsched.problem.errors import InputError, brief, check_integer, require
from jaxsched.problem.graph import Graph

_RANDOM = ("Random", "Bernoulli", "Multinomial")


class Op(NamedTuple):
    """An ONNX node, with a unique id and every tensor that it or its subgraphs read."""

    id: str
    node: Any
    inputs: list[str]
    outputs: list[str]


class Network(NamedTuple):
    """An ONNX model whose nodes are sorted and whose input shapes are fixed."""

    model: Any
    ops: list[Op]
    constants: list[Op]  # nodes that depend on no input, and that a runtime computes only once


def recognises(content: bytes) -> bool:
    """Whether the content starts with a model's first field, its IR version."""
    return content[:1] == b"\x08"


def parse(content: bytes, dims: Mapping[str, int] | None = None) -> Network:
    """Reads a model without its external weights. `dims` sets symbolic dimensions, else 1."""
    onnx = require("onnx", "onnx")
    try:
        model = onnx.load_model_from_string(content)
    except Exception as error:  # protobuf's own DecodeError
        raise InputError(f"the file is no valid ONNX model: {error}") from None
    _fix_dimensions(model.graph, dims or {})
    nodes = _sorted(_identify(list(model.graph.node)))
    constant = weight_names(model.graph)
    known = constant | {value.name for value in model.graph.input}
    known.update(name for op in nodes for name in op.outputs)
    network = Network(model, [], [])
    for op in nodes:
        if missing := set(op.inputs) - known:
            raise InputError(f"op {brief(op.id)} reads {brief(min(missing))}, which nothing makes")
        if constant.issuperset(op.inputs) and not op.node.op_type.startswith(_RANDOM):
            constant.update(op.outputs)
            network.constants.append(op)
        else:
            network.ops.append(op)
    del model.graph.node[:]
    model.graph.node.extend(op.node for op in nodes)
    return network


def to_graph(
    network: Network, seconds: Callable[[Op], float], size: Callable[[str], float]
) -> Graph:
    """Returns the graph whose edges carry each shared tensor once.

    A weight, or any other constant, is the memory of the first op that reads it.
    """
    producer = {name: op.id for op in network.ops for name in op.outputs}
    sizes: dict[tuple[str, str], float] = collections.defaultdict(float)
    memory: dict[str, float] = collections.defaultdict(float)
    unheld = weight_names(network.model.graph).union(*(op.outputs for op in network.constants))
    for op in network.ops:
        for name in op.inputs:
            if name in producer:
                sizes[producer[name], op.id] += size(name)
            elif name in unheld:
                unheld.remove(name)
                memory[op.id] += size(name)
    runtimes = [(op.id, seconds(op)) for op in network.ops]
    return Graph(runtimes, [(*edge, total) for edge, total in sizes.items()], memory=memory)


def weight_names(graph: Any) -> set[str]:
    """Returns the names of a graph's initializers."""
    sparse = (tensor.values for tensor in graph.sparse_initializer)
    return {tensor.name for tensor in (*graph.initializer, *sparse)}


def subgraphs(node: Any) -> Iterator[Any]:
    """Yields the bodies of an If, Loop or Scan."""
    for attribute in node.attribute:
        yield from [attribute.g] if attribute.HasField("g") else attribute.graphs


def _reads(node: Any) -> list[str]:
    names = list(node.input)
    for body in subgraphs(node):
        local = weight_names(body) | {value.name for value in body.input}
        local.update(name for inner in body.node for name in inner.output)
        used = [name for inner in body.node for name in _reads(inner)]
        names += [name for name in (*used, *(out.name for out in body.output)) if name not in local]
    return [name for name in dict.fromkeys(names) if name]  # "" is an omitted optional input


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
        ops.append(Op(op, node, _reads(node), [name for name in node.output if name]))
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


def _fix_dimensions(graph: Any, dims: Mapping[str, int]) -> None:
    def dimensions(values: Any) -> list[Any]:
        return [dim for value in values for dim in value.type.tensor_type.shape.dim]

    free = [dim for dim in dimensions(graph.input) if dim.dim_value <= 0]
    names = {dim.dim_param or "?" for dim in free}
    if unknown := set(dims) - names:
        raise InputError(
            f"the model has no symbolic dimension {brief(min(unknown))}; "
            f"it has: {', '.join(sorted(names)) or 'none'}"
        )
    if unset := sorted(names - set(dims)):
        warnings.warn(
            f"took the symbolic dimensions {', '.join(unset)} as 1; --dims={unset[0]}=N sets one",
            stacklevel=2,
        )
    stated = [
        dim for dim in dimensions([*graph.value_info, *graph.output]) if dim.dim_param in names
    ]
    for dim in (*free, *stated):
        name = dim.dim_param or "?"
        dim.dim_value = check_integer(f"the dimension {name}", dims.get(name, 1), 1, 2**31)
