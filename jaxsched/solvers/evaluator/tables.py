"""A problem as the host's rule reads it. Ops and units are those of the padded problem."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsched.runtime import host
from jaxsched.runtime.host import Records


class Node(NamedTuple):
    """Where an op's edges are in `Tables.edges`: first its inputs, and then its outputs."""

    first_input: np.uint32
    first_output: np.uint32
    end: np.uint32
    choices: np.uint32  # how many devices can run it
    amount: np.float64  # of memory that it takes


class Edge(NamedTuple):
    """An edge, seen from one of its ends."""

    op: np.uint32  # at the other end
    size: np.float64


class Wire(NamedTuple):
    """What it costs to send data from one device to another."""

    latency: np.float64
    time_per_size: np.float64


class Allowance(NamedTuple):
    """A device's memory."""

    room: np.float64  # at the start
    capacity: np.float64  # the limit, of which an overflow is a share
    scale: np.float64  # of which local search takes a deficit as a share


class Tables(NamedTuple):
    """A graph with one guess at its costs."""

    ops: Records  # of `Node`
    edges: Records  # of `Edge`, with each edge twice
    duration: Float[np.ndarray, "ops devices"]  # infinite where an op cannot run
    wires: Records  # of `Wire`, by sender and receiver
    spaces: Records  # of `Allowance`, by device
    overhead: float


def smallest() -> Tables:
    """Returns those of one op on one device, which have the types of any others."""
    ops, edges, wires = host.records(Node, 1), host.records(Edge, 0), host.records(Wire, (1, 1))
    return Tables(ops, edges, np.zeros((1, 1)), wires, host.records(Allowance, 1), overhead=0.0)


def as_lists(tables: Tables) -> Tables:
    """Returns the same in Python's own types, which the interpreter reads faster."""
    return tables._replace(
        ops=list(map(Node._make, tables.ops.tolist())),
        edges=list(map(Edge._make, tables.edges.tolist())),
        duration=tables.duration.tolist(),
        wires=[list(map(Wire._make, row)) for row in tables.wires.tolist()],
        spaces=list(map(Allowance._make, tables.spaces.tolist())),
    )
