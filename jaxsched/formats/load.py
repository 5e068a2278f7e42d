"""Recognises a file's format from its content, and reads it."""

from collections.abc import Mapping

from jaxsched.formats import (
    dagbench,
    dot,
    graphml,
    native,
    onnx_costs,
    onnx_ops,
    stg,
    table,
    text,
    workflows,
)
from jaxsched.problem import hardware
from jaxsched.problem.attributes import Edge, Naming, Node
from jaxsched.problem.errors import InputError, UnknownFormat, located
from jaxsched.problem.files import PathLike
from jaxsched.problem.graph import Graph

_UNKNOWN = (
    "the format is not recognised; expected node-link JSON, WfFormat, DAGBench, DAX, GraphML, "
    "DOT, STG, ONNX, or a CSV table with the columns id, runtime and predecessors"
)


def load_graph(
    path: PathLike,
    *,
    runtime_attr: str | None = None,
    size_attr: str | None = None,
    clamp_negative: bool = False,
    encoding: str | None = None,
    dims: Mapping[str, int] | None = None,
) -> Graph:
    """Reads a graph in any supported format.

    Args:
      path: The file. Its name and extension do not matter.
      runtime_attr: The attribute or column with the runtimes, if it has an uncommon name.
      size_attr: The same for the edges' sizes.
      clamp_negative: Read negative runtimes and sizes as 0 instead of refusing them.
      encoding: The text encoding, if it is neither Unicode nor Windows-1252.
      dims: Values for an ONNX model's symbolic dimensions, which otherwise are 1.

    Returns:
      The graph.

    Raises:
      InputError: With the file, the place in it and the cause.
    """
    with located(path):
        content = text.read_bytes(path, large_if=onnx_ops.recognises)
        if onnx_ops.recognises(content):
            return onnx_costs.estimate(onnx_ops.parse(content, dims))
        naming = Naming(runtime_attr, size_attr, clamp_negative)
        parts = naming.resolve(*_read_text(text.decode(content, encoding), naming))
        return Graph(parts.ops, parts.edges, memory=parts.memory)


def load_hardware(path: PathLike) -> hardware.Hardware:
    """Reads a DAGBench file's network, or a JSON object with the fields of `Hardware`.

    Args:
      path: The file. In it, a bandwidth or memory of null is unlimited.

    Returns:
      The hardware model.

    Raises:
      InputError: With the file, the place in it and the cause.
    """
    with located(path):
        document = text.read_json(path)
        if isinstance(document, dict) and "network" in document:
            return dagbench.read_network(document["network"])
        return hardware.from_json(document)


def _read_text(content: str, naming: Naming) -> tuple[list[Node], list[Edge]]:
    opening = content.lstrip()[:1]
    if not opening:
        raise InputError("the file is empty")
    if opening == "{":
        document = text.parse_json(content)
        if "nodes" in document:
            return native.read(document, naming)
        if "workflow" in document:
            return workflows.read_wfformat(document, naming)
        if "task_graph" in document:
            return dagbench.read(document)
        raise InputError('the JSON has no "nodes", "workflow" or "task_graph", so it is no graph')
    if opening == "<":
        root = text.parse_xml(content)
        if root.tag == "adag":
            return workflows.read_dax(root, naming)
        if root.tag == "graphml":
            return graphml.read(root)
        raise InputError(f"the XML's root is <{root.tag}>, not <graphml> or <adag>")
    if dot.recognises(content):
        return dot.read(content)
    if header := table.find_header(content):
        return table.read(content, header, naming)
    if stg.recognises(content):
        return stg.read(content)
    raise UnknownFormat(_UNKNOWN)
