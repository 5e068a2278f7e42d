"""Makes graphs of the public files that jaxsched has no reader for."""

import re
from collections.abc import Iterator
from pathlib import Path

from jaxsched import Graph, InputError, load_graph
from jaxsched.formats import text
from jaxsched.utils.errors import located

_LAYER = re.compile(
    r"(?P<id>\S+) -- (?P<kind>.*) -- forward_compute_time=(?P<forward>[\d.]+), "
    r"backward_compute_time=(?P<backward>[\d.]+), activation_size=(?P<size>[\d.]+|\[.*\]),.*"
)
_EDGE = re.compile(r"(\S+) -- (\S+)")


def pipedream(path: Path, training: bool) -> Graph:
    """Reads a profile of PipeDream's, as inference or as a whole training step."""
    with located(path):
        return _profile(path, training)


def _profile(path: Path, training: bool) -> Graph:
    layers, edges = {}, []
    for number, line in _lines(path):
        if layer := _LAYER.fullmatch(line):
            layers[layer["id"]] = layer
        elif (edge := _EDGE.fullmatch(line)) and layers.keys() >= set(edge.groups()):
            edges.append(edge.groups())
        else:
            raise InputError(f"line {number}: neither a layer nor an edge between two")
    sizes = {op: sum(map(float, re.findall(r"[\d.]+", one["size"]))) for op, one in layers.items()}
    # The input's time is that of the data loader.
    runtimes = {
        op: 0.0 if one["kind"].startswith("Input") else float(one["forward"])
        for op, one in layers.items()
    }
    arcs = [(source, target, sizes[source]) for source, target in edges]
    if training:
        runtimes |= {f"{op}_grad": float(one["backward"]) for op, one in layers.items()}
        arcs += [(f"{target}_grad", f"{source}_grad", size) for source, target, size in arcs]
        arcs += [(op, f"{op}_grad", size) for op, size in sizes.items()]
    return Graph(runtimes, arcs)


def shop(path: Path) -> Graph:
    """Reads a shop whose machines are numbered from 0, in a standard form or with its edges.

    After "ops edges machines", each edge is a line "source target", and then each op is a line of a
    count and that many pairs "machine time".
    """
    with located(path):
        graph = _shop(path)
    return graph or load_graph(path)


def _shop(path: Path) -> Graph | None:
    rows = []
    for number, line in _lines(path):
        if not re.fullmatch(r"[\d\s]+", line):
            raise InputError(f"line {number}: expected whole numbers")
        rows.append([int(word) for word in line.split()])
    head, *rows = rows or [[]]
    if len(head) == 2:
        return None
    if len(head) == 3 and len(rows) == head[0] + head[1]:
        edges, ops = rows[: head[1]], rows[head[1] :]
        if all(len(row) == 1 + 2 * row[0] for row in ops):
            options = [dict(zip(row[1::2], row[2::2], strict=True)) for row in ops]
            return Graph(dict(enumerate(options)), [tuple(row[:2]) for row in edges])
    raise InputError("the lines do not match the counts in the first, or are cut short")


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.decode(text.read_bytes(path)).splitlines(), 1):
        if line.strip() and not line.startswith("#"):
            yield number, line.strip()
