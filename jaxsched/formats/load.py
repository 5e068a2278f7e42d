"""Recognises a file's format from its content, and reads it."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxsched.formats import dagbench, diagnosis, graphml, native, shops, stg, task_list, text
from jaxsched.formats.dot import reader as dot
from jaxsched.formats.onnx import costs as onnx_costs
from jaxsched.formats.onnx import ops as onnx_ops
from jaxsched.formats.table import runtimes as runtime_table
from jaxsched.formats.table import tasks as table
from jaxsched.formats.workflow import readers as workflows
from jaxsched.problem import hardware
from jaxsched.problem.attributes import units
from jaxsched.problem.attributes.naming import Drawing, Naming, Sources
from jaxsched.problem.graph import Graph, from_parts
from jaxsched.utils.errors import InputError, UnknownFormat, check_number, located
from jaxsched.utils.files import PathLike

_UNKNOWN = (
    "the format is not recognised; expected node-link JSON, WfFormat, DAGBench, DAX, GraphML, "
    "DOT, STG, ONNX, a job shop, or a CSV table with the columns id, runtime and predecessors"
)
_JSON = re.compile(r"\s*(\{|\[\s*\{)")


class Reading(NamedTuple):
    """A graph, and how it was read."""

    graph: Graph
    format: str
    sources: Sources

    def describe(self) -> str:
        """Says so in one line, with totals that show a wrong column or unit."""
        graph, (runtimes, sizes, memory) = self.graph, self.sources
        sized = f"sizes from {sizes}, total {graph.sizes.sum():.6g}" if sizes else "no sizes"
        sized += f"; memory from {memory}, total {graph.memory.sum():.6g}" if memory else ""
        return f"{self.format}; runtimes from {runtimes}, total {graph.total_runtime:.6g}; {sized}"


def load_graph(
    path: PathLike,
    *,
    runtime_attr: str | None = None,
    size_attr: str | None = None,
    clamp_negative: bool = False,
    encoding: str | None = None,
    dims: Mapping[str, int | Sequence[int]] | None = None,
    runtimes: Mapping[Any, float] | PathLike | None = None,
    default_runtime: float | None = None,
    memory_attr: str | None = None,
    reverse_edges: bool | None = None,
    hours_per_day: float | None = None,
    ignore: Sequence[str] = (),
) -> Graph:
    """Reads a graph in any supported format.

    It refuses a file that states an order, a time or a unit that it would not use.

    Args:
      path: The file. Its name and extension do not matter.
      runtime_attr: The attribute or column with the runtimes, if it has an uncommon name.
      size_attr: The same for the edges' sizes.
      clamp_negative: Read negative runtimes and sizes as 0 instead of refusing them.
      encoding: The text encoding, if it is neither Unicode nor Windows-1252.
      dims: Values for an ONNX model's symbolic dimensions, which otherwise are 1, or whole shapes
        for its inputs.
      runtimes: Runtimes by an op's id, its label or the first line of that, which replace the
        file's own. Or the path of a CSV table or a JSON object that holds them.
      default_runtime: The runtime of ops that still have none.
      memory_attr: The attribute or column with the ops' memory, if several could be.
      reverse_edges: Each edge leads from an op to one that it depends on, as in Bazel's graphs. By
        default none is reversed, and a file that looks like that is refused.
      hours_per_day: The length of a day, where times mix days with hours: 8, say, or 24.
      ignore: Attributes or columns to leave out. A table's "lags" and "indentation" count as such.

    Returns:
      The graph.

    Raises:
      InputError: With the file, the place in it and the cause.
    """
    return read(**locals()).graph


def read(
    path: PathLike,
    *,
    encoding: str | None = None,
    dims: onnx_ops.Dims | None = None,
    runtimes: Mapping[Any, float] | PathLike | None = None,
    default_runtime: float | None = None,
    **choices: Any,
) -> Reading:
    """Does the work of `load_graph`."""
    if default_runtime is not None:
        default_runtime = check_number("default_runtime", default_runtime)
    listings = runtime_table.load(runtimes, encoding, Naming(**choices).times)
    # A reader needs to know only whether there are any. The ops decide which listing it is.
    naming = Naming(
        **choices, runtimes=runtime_table.as_listed(listings), default_runtime=default_runtime
    )
    with located(path):
        content = text.read_bytes(path)
        if text.is_onnx(content):
            name, drawing = "ONNX", onnx_costs.estimate(onnx_ops.parse(content, dims))
            naming = Naming()  # it has no attributes to choose among
        else:
            decoded = text.decode(content, encoding)
            name, drawing = _read_text(decoded, naming)
            if units.has_days_and_minutes(decoded):
                drawing = drawing._replace(was_read_otherwise=True)
    given = runtime_table.matching(listings, drawing.nodes)
    with located(path):
        parts, sources = dataclasses.replace(naming, runtimes=given).resolve(drawing)
        return Reading(from_parts(parts, is_estimated=name == "ONNX"), name, sources)


def example_graph() -> Graph:
    """Returns Inception v1: 143 ops, with measured seconds and bytes."""
    return load_graph(Path(__file__).parents[1] / "assets" / "inception_v1.json")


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


def _read_text(content: str, naming: Naming) -> tuple[str, Drawing]:
    try:
        return _recognise(content, naming)
    except InputError as error:
        raise type(error)(diagnosis.of_text(content) or str(error)) from None


def _read_json(content: str, naming: Naming) -> tuple[str, Drawing]:
    document = text.parse_json(content, is_graph=True)
    keys = document if isinstance(document, dict) else {}
    if "nodes" in keys and (keys.get("edges") or keys.get("links")):
        return "node-link JSON", native.read(document, naming)
    if "workflow" in keys:
        return "WfFormat", workflows.read_wfformat(document, naming)
    if "task_graph" in keys:
        return "DAGBench", dagbench.read(text.field(document, "task_graph", dict, "the file"))
    if dagbench.is_task_graph(document):
        return "SAGA", dagbench.read(document)
    if drawing := task_list.read(document):
        return "JSON list of tasks", drawing
    if "nodes" in keys:
        return "node-link JSON", native.read(document, naming)
    if not isinstance(document, dict):
        raise UnknownFormat(f"the JSON is no graph: {task_list.EXPECTED}")
    lacks = 'the JSON has no "nodes", "workflow" or "task_graph"'
    raise InputError(f"{lacks}, so it is no graph: {task_list.EXPECTED}")


def _recognise(content: str, naming: Naming) -> tuple[str, Drawing]:
    opening = content.lstrip()[:1]
    if not opening:
        raise InputError("the file is empty")
    if _JSON.match(content):
        return _read_json(content, naming)
    if opening == "<":
        root = text.parse_xml(content)
        if root.tag == "adag":
            return "DAX", workflows.read_dax(root, naming)
        if root.tag == "graphml":
            return "GraphML", graphml.read(root)
        raise InputError(f"the XML's root is <{root.tag}>, not <graphml> or <adag>")
    if dot.recognises(content):
        return "DOT", dot.read(content)
    if header := table.find_header(content):
        return "CSV", table.read(content, header, naming)
    if stg.recognises(content):
        return "STG", stg.read(content)
    if shops.recognises(content):
        return shops.read(shops.without_title(content) or content)
    if rest := dot.without_preamble(content):
        return "DOT", dot.read(rest)
    if rest := shops.without_title(content):
        return shops.read(rest)
    raise UnknownFormat("; ".join(filter(None, [table.missing_column(content), _UNKNOWN])))
