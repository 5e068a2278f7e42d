"""The native graph file: networkx's node-link JSON."""

import json
from typing import Any

from jaxsched.formats.text import check_version, field
from jaxsched.problem.attributes import unused, vocabulary
from jaxsched.problem.attributes.naming import Drawing, Edge, Naming, Node, with_attributes
from jaxsched.problem.graph import (
    Graph,
    graph_attributes,
    named_edges,
    op_attributes,
)
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, brief
from jaxsched.utils.files import PathLike, write_atomically

FORMAT_VERSION = 4  # docs/formats.md says what each added


def read(document: dict[str, Any], naming: Naming) -> Drawing:
    """Returns the nodes and edges. Older networkx calls the edges `links`."""
    check_version(document, FORMAT_VERSION, default=1)
    if not field(document, "directed", bool, "the graph", True):
        raise InputError('"directed" is false, so the ops have no order')
    keys = [key for key in ("edges", "links") if key in document]
    if not keys:
        raise InputError(
            'the graph has no "edges", and no node has a list such as "dependencies"; write '
            '"edges": [] only if no op waits for another'
        )
    records = {key: field(document, key, list, "the graph") for key in ("nodes", *keys)}
    limits.check_graph_size(len(records["nodes"]), sum(len(records[key]) for key in keys))
    for key, value in document.items():
        if (
            value
            and vocabulary.LIKE_DEPENDENCY.search(vocabulary.words(key))
            and not naming.ignores(key)
        ):
            unused.refuse(f'{brief(key)} is not read; only "edges" order the ops', key)
    nodes: list[Node] = [
        (field(node, "id", object, f"nodes[{index}]"), _without(node, "id"))
        for index, node in enumerate(records["nodes"])
    ]
    edges: list[Edge] = [
        (
            field(edge, "source", str | int | list, f"{key}[{index}]"),
            field(edge, "target", str | int | list, f"{key}[{index}]"),
            _without(edge, "source", "target"),
        )
        for key in keys
        for index, edge in enumerate(records[key])
    ]
    # In a file that is native throughout, `size` defaults to 0.
    is_native = any("runtime" in data for _, data in nodes)
    drawing = Drawing(nodes, edges, size_names=["size"] if is_native else vocabulary.SIZE_NAMES)
    return with_attributes(drawing, document.get("graph"))


def save_graph(graph: Graph, path: PathLike) -> None:
    """Writes `graph` as native JSON, one op or edge to a line.

    Args:
      graph: What to write.
      path: Where. An existing file is replaced in one step.

    Raises:
      InputError: The file cannot be written.
    """
    records = zip(graph.ids, op_attributes(graph), strict=True)
    nodes = [{"id": op, **attributes} for op, attributes in records]
    edges = [{"source": a, "target": b, "size": size} for a, b, size in named_edges(graph)]
    node_lines, edge_lines = (",\n".join(map(json.dumps, rows)) for rows in (nodes, edges))
    write_atomically(
        path,
        f'{{"format_version": {FORMAT_VERSION}, "directed": true, "multigraph": false,\n'
        f'"graph": {json.dumps(graph_attributes(graph))},\n'
        f'"nodes": [\n{node_lines}\n],\n"edges": [\n{edge_lines}\n]}}\n',
    )


def _without(record: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in record.items() if name not in names}
