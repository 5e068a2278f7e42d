"""Picks the layout for some graphs."""

import os
from collections.abc import Sequence

import jax
import numpy as np

from jaxsched.gflownet.layouts.dense import Dense
from jaxsched.gflownet.layouts.indexed import Indexed
from jaxsched.gflownet.layouts.interface import Layout
from jaxsched.gflownet.layouts.sparse import Sparse
from jaxsched.problem.graph import Graph
from jaxsched.runtime.buckets import edge_bucket
from jaxsched.utils.errors import check_choice

NAMES = ("dense", "indexed", "sparse")
VARIABLE = "JAXSCHED_LAYOUT"
# Reading a row through a one-hot costs the whole matrix, so a schedule costs the cube of this.
MAX_DENSE_OPS = 1024
_WIDTHS = 8, 32  # of the rows of `Indexed`. Each compiles anew.


def default_name(for_training: bool = False) -> str:
    """Returns the layout that the environment names, or else the one that suits the backend."""
    name = os.environ.get(VARIABLE, "").strip().lower()
    if not name:
        return suited(jax.default_backend(), for_training)
    check_choice(f"the environment variable {VARIABLE}", name, NAMES)
    return name


def suited(backend: str, for_training: bool = False) -> str:
    """Returns the layout for a kind of device."""
    # A gather's gradient adds in any order on a GPU, so a run would not repeat.
    return {"cpu": "sparse", "gpu": "dense" if for_training else "indexed"}.get(backend, "dense")


def choose(graphs: Sequence[Graph], ops: int, name: str | None = None) -> Layout:
    """Returns a layout that holds each of `graphs` when it is padded to `ops`."""
    num_edges = max(len(graph.edges) for graph in graphs)
    return for_size(ops, num_edges, max(map(degree, graphs)), name)


def for_size(ops: int, num_edges: int, most_neighbours: int, name: str | None = None) -> Layout:
    """Returns a layout that holds any graph of that size and `degree`."""
    name = default_name() if name is None else name
    check_choice("layout", name, NAMES)
    if name == "sparse" or ops > MAX_DENSE_OPS:
        return Sparse(edge_bucket(ops, num_edges))
    if name == "dense":
        return Dense()
    return Indexed(next((width for width in _WIDTHS if most_neighbours <= width < ops // 2), None))


def degree(graph: Graph) -> int:
    """Returns the most edges that enter one op, or that leave one."""
    return max(int(np.bincount(ends).max(initial=0)) for ends in graph.edges.T)
