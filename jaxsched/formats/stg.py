"""The Standard Task Graph format (Tobita and Kasahara, 2002)."""

import io
import itertools
import re
from collections.abc import Iterator

from jaxsched.problem.attributes.naming import Drawing, Edge, Node, Sources
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, brief


def recognises(text: str) -> bool:
    """Whether the first line that is no comment holds a count alone."""
    return bool(re.match(r"(?:\s*+#.*+)*+\s*+\d+[^\S\n]*(#.*)?(\n|$)", text))


def read(text: str) -> Drawing:
    """Reads rows of `id time count predecessor...`. The two dummy tasks stay, as zero-time ops.

    With communication costs, each predecessor is on a line of its own, followed by its cost.
    """
    lines = enumerate((line.partition("#")[0].split() for line in io.StringIO(text)), 1)
    rows = ((number, words) for number, words in lines if words)
    _, header = next(rows)
    nodes: list[Node] = []
    edges: list[Edge] = []
    for number, words in rows:
        op, count, *listed = _integers(number, words, [words[0], *words[2:]], at_least=2)
        limits.check_graph_size(len(nodes) + 1, len(edges) + len(listed))
        inputs: list[tuple[int, dict[str, str]]] = [(other, {}) for other in listed]
        inputs = inputs or list(_with_costs(rows, count))
        if count != len(inputs):
            raise InputError(
                f"line {number}: task {op} counts {count} predecessors but lists {len(inputs)}"
            )
        nodes.append((op, {"runtime": words[1]}))
        edges += [(other, op, data) for other, data in inputs]
    # Some files count the dummies and some do not. A file that counts them ends with one.
    is_dummy = [not data["runtime"].strip("0.") for _, data in nodes]
    starts_with_dummy, ends_with_dummy = any(is_dummy[:1]), any(is_dummy[-1:])
    extra = len(nodes) - int(header[0][:12])
    if extra != 2 and (extra != 0 or (starts_with_dummy and not ends_with_dummy)):
        raise InputError(
            f"the header announces {header[0]} tasks and 2 dummies, but {len(nodes)} rows follow"
        )
    has_costs = any(data for *_, data in edges)
    return Drawing(nodes, edges, Sources("the times", "the costs" if has_costs else None))


def _with_costs(
    rows: Iterator[tuple[int, list[str]]], count: int
) -> Iterator[tuple[int, dict[str, str]]]:
    for number, words in itertools.islice(rows, min(max(count, 0), limits.MAX_OPS)):
        if len(words) != 2:
            return
        yield _integers(number, words, words[:1], at_least=1)[0], {"size": words[1]}


def _integers(number: int, line: list[str], words: list[str], at_least: int) -> list[int]:
    if len(words) < at_least or not all(re.fullmatch(r"[+-]?\d{1,18}", word) for word in words):
        raise InputError(
            f"line {number}: expected `id time count predecessor...`, not {brief(' '.join(line))}"
        )
    return list(map(int, words))
