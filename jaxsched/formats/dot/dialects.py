"""What some tools mean by their DOT files, beyond what Graphviz draws."""

import re
from collections.abc import Mapping

from jaxsched.formats import groups
from jaxsched.problem.attributes.naming import Drawing
from jaxsched.utils.errors import InputError, brief

_TARGETS = re.compile(r"(@{0,2}[\w.~+-]*//[^\\\n]*(\\n|\n))+[^\\\n]+")
_MORE = re.compile(r"\.\.\.and \d+ more items")


def adapt(drawing: Drawing) -> Drawing:
    """Returns the drawing with a node for each op."""
    _refuse_tags(drawing)
    # Bazel draws the targets that have the same neighbours as one node, with a line for each.
    members = {op: re.split(r"\\n|\n", op) for op, data in drawing.nodes if _is_factored(op, data)}
    if not members:
        return drawing
    for lines in members.values():
        if _MORE.fullmatch(lines[-1]):
            raise InputError(
                f"Bazel has left out targets after {brief(lines[0])}; --nograph:factored lists all"
            )
    nodes = [(one, data) for op, data in drawing.nodes for one in members.get(op, [op])]
    return drawing._replace(nodes=nodes, edges=groups.expand(drawing.edges, members))


def _is_factored(op: str, data: Mapping[str, str]) -> bool:
    return bool(_TARGETS.fullmatch(op)) and data.keys() <= {"shape"}  # so it has no cost to split


def _refuse_tags(drawing: Drawing) -> None:
    arcs = {(source, target) for source, target, _ in drawing.edges}
    for tag, task in sorted(arc for arc in arcs if arc[0].startswith("tag_")):
        if (task, tag) in arcs:
            raise InputError(
                f"{brief(tag)} and {brief(task)} make a cycle, as StarPU draws a task and its tag; "
                "replace each tag by its task, and drop the dashed edges"
            )
