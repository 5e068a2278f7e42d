"""Finds which ops of a window must keep their order.

A window is a stretch of a topological order, so a path between two of its ops stays inside it.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxsched.env.layouts.interface import Neighbours
from jaxsched.env.tensors import Problem


class Kinship(enum.IntEnum):
    """What joins two ops, in either direction."""

    NONE = 0
    PATH = 1  # or they are one op
    EDGE = 2


class Relatives(NamedTuple):
    """How the ops of one window stand to each other."""

    place: Int[Array, "ops"]  # in `kinship`. What it holds for other ops means nothing.
    kinship: Int[Array, "window window"]


def find(problem: Problem, order: Int[Array, "window"], reused: Int[Array, "ops"]) -> Relatives:
    """Returns the relatives among the ops in `order`. It overwrites an earlier `place`."""
    layout, places = problem.graph.layout, jnp.arange(len(order), dtype=jnp.int32)

    def visit(step: Int[Array, ""], found: Relatives) -> Relatives:
        op = lax.dynamic_index_in_dim(order, step, keepdims=False)
        place = layout.put(found.place, op, step)

        def inherit(row: Int[Array, "window"], sources: Neighbours) -> Int[Array, "window"]:
            theirs = sources.read(place)
            inside = (sources.real & (layout.take(order, theirs) == sources.op))[:, None]
            ancestors = jnp.minimum(layout.take(found.kinship, theirs), Kinship.PATH)
            given = jnp.where(places == theirs[:, None], Kinship.EDGE, ancestors)
            return jnp.maximum(row, jnp.max(inside * given, axis=0))

        itself = (places == step).astype(jnp.int32)
        row = layout.fold(problem.graph.predecessors, op, inherit, itself, 1)
        return Relatives(place, layout.put(found.kinship, step, row))

    unknown = Relatives(reused, jnp.zeros((len(order), len(order)), jnp.int32))
    place, earlier = lax.fori_loop(0, len(order), visit, unknown)
    return Relatives(place, jnp.maximum(earlier, earlier.T))
