"""Graphviz DOT, read by Graphviz's own parser."""

import contextlib
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from typing import IO, Any

from jaxsched.formats.text import check_nesting
from jaxsched.problem.attributes import Edge, Node
from jaxsched.problem.errors import InputError

_OPENING = re.compile(
    r"(?:\s++|//[^\n]*+|#[^\n]*+|/\*.*?\*/)*+(strict\s+)?(di)?graph\b[^{,;]*\{", re.I | re.S
)
_TOKENS = re.compile(
    r'(?P<comment>//[^\n]*|#[^\n]*|/\*.*?\*/)|"(?:[^"\\]|\\.)*+"|<(?:[^<>]|<[^<>]*+>)*+>|\w+|\S',
    re.S,
)
_CHARSET = re.compile(r'(?<=charset=)("[^"]*"|\w+)')


def recognises(text: str) -> bool:
    """Whether the text opens a graph."""
    return bool(_OPENING.match(text))


def read(text: str) -> tuple[list[Node], list[Edge]]:
    """Returns the nodes and edges, with defaults applied and clusters and chains flattened."""
    import pygraphviz

    check_nesting(text)
    graph = pygraphviz.AGraph()
    with _captured_stderr() as complaints:
        try:
            # The text is already decoded, and the line marker restarts Graphviz's line count.
            graph.from_string(f"# 1\n{_CHARSET.sub('utf8', text)}\n")
            parsed = True
        except pygraphviz.DotError:
            parsed = False
        complaints.seek(0)
        complaint = " ".join(complaints.read().decode(errors="replace").split())
    # Even a warning is refused: Graphviz reads an unquoted 1e3 as 1, and only warns.
    if not parsed or complaint:
        hint = '; put such numbers in quotes, as in "1e-3"' if "delimited" in complaint else ""
        raise InputError(f"invalid DOT: {complaint[:300] or 'no graph'}{hint}")
    _check_nothing_follows(text)
    if not graph.is_directed():
        raise InputError("this is an undirected `graph`; the order of ops needs a `digraph`")
    return (
        [(str(node), _attributes(node)) for node in graph.nodes()],
        [(str(edge[0]), str(edge[1]), _attributes(edge)) for edge in graph.edges()],
    )


def _check_nothing_follows(text: str) -> None:
    """Graphviz stops after the first graph, which would drop the rest in silence."""
    depth, closed = 0, False
    for token in _TOKENS.finditer(text):
        if token["comment"]:
            continue
        if closed and token[0] != ";":
            line = text.count("\n", 0, token.start()) + 1
            raise InputError(f"line {line}: more follows the end of the graph")
        depth += (token[0] == "{") - (token[0] == "}")
        closed = closed or (token[0] == "}" and depth == 0)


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
