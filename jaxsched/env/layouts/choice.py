"""Picks the layout for some graphs."""

import os
from collections.abc import Sequence

import jax
import numpy as np

from jaxsched.env.layouts.dense import Dense
from jaxsched.env.layouts.interface import Layout
from jaxsched.env.layouts.sparse import PaddedLists, Sparse
from jaxsched.problem.graph import Graph
from jaxsched.runtime.buckets import edge_bucket, power_of_two
from jaxsched.utils.errors import check_choice

NAMES = ("dense", "sparse")
VARIABLE = "JAXSCHED_LAYOUT"
# Reading a row through a one-hot costs the whole matrix, so a schedule costs the cube of this.
MAX_DENSE_OPS = 1024
_LEAST_WIDTH = 8  # so that most large graphs of a size share a compilation


def default_name() -> str:
    """Returns the layout that the environment names, or else the one that suits the backend."""
    name = os.environ.get(VARIABLE, "").strip().lower()
    if not name:
        return "sparse" if jax.default_backend() == "cpu" else "dense"
    check_choice(f"the environment variable {VARIABLE}", name, NAMES)
    return name


def choose(graphs: Sequence[Graph], ops: int, name: str | None = None) -> Layout:
    """Returns a layout that holds each of `graphs` when it is padded to `ops`."""
    name = default_name() if name is None else name
    check_choice("layout", name, NAMES)
    capacity = edge_bucket(ops, max(len(graph.edges) for graph in graphs))
    if name == "sparse":
        return Sparse(capacity)
    if ops <= MAX_DENSE_OPS:
        return Dense()
    degree = max(np.bincount(ends, minlength=1).max() for g in graphs for ends in g.edges.T)
    return PaddedLists(capacity, max(_LEAST_WIDTH, power_of_two(int(degree))))
