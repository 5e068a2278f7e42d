"""Longest paths through each op, with and without the mean cost of transfers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsched.env import cost_rule
from jaxsched.env.layouts.interface import Neighbours
from jaxsched.env.tensors import Problem, reverse
from jaxsched.problem.topology import Relation

_EDGES_AT_ONCE = 8  # the loop is not batched, so its turns cost more than its lookups


class KeyEdge(NamedTuple):
    """An edge that matters, and its mean cost. Where there is none, both are 0."""

    neighbour: Int[Array, "*ops"]
    transfer: Float[Array, "*ops"]


class Levels(NamedTuple):
    """Each op's bottom or top levels and key edges, at the mean cost of a transfer."""

    path: Float[Array, "*ops"]  # the longest path from the op, itself included
    path_with_transfers: Float[Array, "*ops"]
    total_transfer: Float[Array, "*ops"]
    critical_edge: KeyEdge  # the first of `path_with_transfers`
    join_edge: KeyEdge  # the dearest that ends where others do too


def downstream(problem: Problem) -> Levels:
    """Looks along the successors: `path` is the bottom level."""
    return _look(problem, last_first=True)


def upstream(problem: Problem) -> Levels:
    """Looks along the predecessors: `path` is the top level plus the op's own runtime."""
    return _look(reverse(problem), last_first=False)


def loads(problem: Problem) -> tuple[Float[Array, "ops"], Float[Array, "ops"]]:
    """Returns each op's runtime plus the evenly shared work after it, and the same before it."""
    runtime, relations = problem.runtime, jnp.asarray(problem.relations)
    after = relations <= Relation.INDIRECT
    before = ~after & (relations <= Relation.REVERSE_INDIRECT)

    def load(beyond: Array) -> Float[Array, "ops"]:
        return runtime + jnp.sum(beyond * runtime, axis=1) / cost_rule.total_speed(problem)

    return load(after), load(before)


def _look(problem: Problem, last_first: bool) -> Levels:
    graph, layout, ops = problem.graph, problem.graph.layout, problem.shape[0]
    link = cost_rule.mean_link(problem)
    is_join = graph.predecessors.degree > 1
    count = layout.turns(graph.num_ops, ops)
    zero = jnp.float32(0)
    nothing = Levels(zero, zero, zero, KeyEdge(jnp.int32(0), zero), KeyEdge(jnp.int32(0), zero))

    def visit_op(turn: Int[Array, ""], table: Levels) -> Levels:
        op = count - 1 - turn if last_first else turn

        def visit(row: Levels, beyond: Neighbours) -> Levels:
            transfer = beyond.real * link.time(beyond.size)
            slow_path = beyond.real * beyond.read(table.path_with_transfers) + transfer
            edges = KeyEdge(beyond.op, transfer)
            return Levels(
                path=jnp.maximum(row.path, jnp.max(beyond.real * beyond.read(table.path))),
                path_with_transfers=jnp.maximum(row.path_with_transfers, jnp.max(slow_path)),
                total_transfer=row.total_transfer + jnp.sum(transfer),
                critical_edge=_best(edges, slow_path, row.critical_edge, row.path_with_transfers),
                join_edge=_best(
                    edges, transfer * beyond.read(is_join), row.join_edge, row.join_edge.transfer
                ),
            )

        row = layout.fold(graph.successors, op, visit, nothing, _EDGES_AT_ONCE)
        runtime = lax.dynamic_index_in_dim(problem.runtime, op, keepdims=False)
        row = row._replace(
            path=row.path + runtime, path_with_transfers=row.path_with_transfers + runtime
        )
        return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, op, 0), table, row)

    blank = jax.tree.map(lambda leaf: jnp.zeros(ops, leaf.dtype), nothing)
    return lax.fori_loop(0, count, visit_op, blank)


def _best(
    edges: KeyEdge, scores: Float[Array, "width"], leader: KeyEdge, to_beat: Float[Array, ""]
) -> KeyEdge:
    """Returns the first of `edges` with the highest score, if that beats the `leader`'s."""
    wins, chosen = jnp.max(scores) > to_beat, jnp.arange(len(scores)) == jnp.argmax(scores)
    return jax.tree.map(
        lambda new, old: jnp.where(wins, jnp.sum(chosen * new, dtype=old.dtype), old), edges, leader
    )
