"""Graphviz DOT, read by Graphviz's own parser."""

import contextlib
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from typing import IO, Any

from jaxsched.formats.dot import dialects, scanning
from jaxsched.problem.attributes import unused
from jaxsched.problem.attributes.naming import Drawing, Edge
from jaxsched.utils.errors import InputError, brief

_QUOTED = r'"(?:[^"\\\n]|\\.)*+"'
_OPENING = re.compile(
    rf"(?:\s++|//[^\n]*+|#[^\n]*+|/\*.*?\*/)*+(strict\s+)?(di)?graph\b(?:{_QUOTED}|[^{{,;])*+\{{",
    re.I | re.S,
)
_LATER_OPENING = re.compile(
    rf"^[^\S\n]*+(strict )?digraph\b(?:{_QUOTED}|[^{{,;\n])*+\s*+\{{", re.I | re.M
)


def recognises(text: str) -> bool:
    """Whether the text opens a graph."""
    return bool(_OPENING.match(text))


def without_preamble(text: str) -> str | None:
    """Blanks the lines that a program printed before its graph, if a graph follows any."""
    if not (opening := _LATER_OPENING.search(text)):
        return None
    lines, first = text.count("\n", 0, opening.start()), text.lstrip().partition("\n")[0]
    unused.warn(f"skipped what comes before the graph on line {lines + 1}: {brief(first)}")
    return "\n" * lines + text[opening.start() :]


def read(text: str) -> Drawing:
    """Returns the nodes and edges, with defaults applied and clusters and chains flattened."""
    import pygraphviz

    text, graph = scanning.prepared(text), pygraphviz.AGraph()
    with _captured_stderr() as complaints:
        try:
            graph.from_string(f"# 1\n{text}\n")  # the marker restarts Graphviz's line count
            parsed = True
        except pygraphviz.DotError:
            parsed = False
        complaints.seek(0)
        complaint = " ".join(complaints.read().decode(errors="replace").split())
    # Even a warning is refused: Graphviz reads an unquoted 1e3 as 1, and only warns.
    if not parsed or complaint:
        hint = '; put such numbers in quotes, as in "1e-3"' if "delimited" in complaint else ""
        raise InputError(f"invalid DOT: {complaint[:300] or 'no graph'}{hint}")
    if not graph.is_directed():
        raise InputError("this is an undirected `graph`; the order of ops needs a `digraph`")
    edges: list[Edge] = [(str(edge[0]), str(edge[1]), _attributes(edge)) for edge in graph.edges()]
    if both := sorted(filter(graph.has_node, _subgraph_names(graph))):
        unused.warn(
            f"{brief(both[0])} is read as an op of its own, not as the subgraph of that name"
        )
    return dialects.adapt(
        Drawing([(str(node), _attributes(node)) for node in graph.nodes()], edges)
    )


def _subgraph_names(graph: Any) -> Iterator[str]:
    for subgraph in graph.subgraphs_iter():
        if subgraph.name and not subgraph.has_node(subgraph.name):
            yield subgraph.name
        yield from _subgraph_names(subgraph)


def _attributes(item: Any) -> dict[str, str]:
    return {name: value for name, value in item.attr.to_dict().items() if value}


@contextlib.contextmanager
def _captured_stderr() -> Iterator[IO[bytes]]:
    """Graphviz names the line and cause of an error only on the process's standard error."""
    sys.stderr.flush()
    saved = os.dup(2)
    with tempfile.TemporaryFile() as capture:
        os.dup2(capture.fileno(), 2)
        try:
            yield capture
        finally:
            os.dup2(saved, 2)
            os.close(saved)
