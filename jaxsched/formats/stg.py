"""The Standard Task Graph format (Tobita and Kasahara, 2002)."""

import re

from jaxsched.problem.attributes import Edge, Node
from jaxsched.problem.errors import InputError, brief


def recognises(text: str) -> bool:
    """Whether the first line that is no comment holds a count alone."""
    return bool(re.match(r"(?:\s*+#.*+)*+\s*+\d+[^\S\n]*(#.*)?(\n|$)", text))


def read(text: str) -> tuple[list[Node], list[Edge]]:
    """Reads rows of `id time count predecessor...`. The two dummy tasks stay, as zero-time ops."""
    lines = (line.partition("#")[0].split() for line in text.split("\n"))
    (_, header), *rows = [(number, words) for number, words in enumerate(lines, 1) if words]
    nodes: list[Node] = []
    edges: list[Edge] = []
    for number, words in rows:
        try:
            op, count, *predecessors = map(int, [words[0], *words[2:]])
        except ValueError:
            raise InputError(
                f"line {number}: expected `id time count predecessor...`, "
                f"not {brief(' '.join(words))}"
            ) from None
        if count != len(predecessors):
            raise InputError(
                f"line {number}: task {op} counts {count} predecessors "
                f"but lists {len(predecessors)}"
            )
        nodes.append((op, {"runtime": words[1]}))
        edges += [(predecessor, op, {}) for predecessor in predecessors]
    # Some files count the dummies and some do not. A file that counts them ends with one.
    ends_with_dummy = bool(rows) and not rows[-1][1][1].strip("0.")
    starts_with_dummy = bool(rows) and not rows[0][1][1].strip("0.")
    extra = len(nodes) - int(header[0][:12])
    if extra != 2 and (extra != 0 or (starts_with_dummy and not ends_with_dummy)):
        raise InputError(
            f"the header announces {header[0]} tasks and 2 dummies, but {len(nodes)} rows follow"
        )
    return nodes, edges
