"""Longest paths through each op, with and without the mean cost of transfers."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsched.gflownet.layouts.interface import Neighbours
from jaxsched.gflownet.padded import cost_rule
from jaxsched.gflownet.padded.tensors import Problem, reverse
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
    return _look(problem, with_paths(problem).paths[0])  # type: ignore[index]


def upstream(problem: Problem) -> Levels:
    """Looks along the predecessors: `path` is the top level plus the op's own runtime."""
    return _look(reverse(problem), with_paths(problem).paths[1])  # type: ignore[index]


def with_paths(problem: Problem) -> Problem:
    """Adds each op's longest paths down and up, for a problem that will be encoded again."""
    if problem.paths is not None:
        return problem
    paths = _paths(problem, last_first=True), _paths(reverse(problem), last_first=False)
    return dataclasses.replace(problem, paths=paths)


def loads(problem: Problem) -> tuple[Float[Array, "ops"], Float[Array, "ops"]]:
    """Returns each op's runtime plus the evenly shared work after it, and the same before it."""
    runtime, relations = problem.runtime, jnp.asarray(problem.relations)
    after = relations <= Relation.INDIRECT
    before = ~after & (relations <= Relation.REVERSE_INDIRECT)

    def load(beyond: Array) -> Float[Array, "ops"]:
        return runtime + jnp.sum(beyond * runtime, axis=1) / cost_rule.total_speed(problem)

    return load(after), load(before)


def _look(problem: Problem, paths: Float[Array, "ops 2"]) -> Levels:
    """Only the paths need a loop over the ops. The rest follows from them for all ops at once."""
    graph, link = problem.graph, cost_rule.mean_link(problem.costs)
    is_join = graph.predecessors.degree > 1

    def visit(row: _Edges, beyond: Neighbours) -> _Edges:
        transfer = beyond.real * link.time(beyond.size)
        slow_path = beyond.real * beyond.read(paths[:, 1]) + transfer
        edges, joining = KeyEdge(beyond.op, transfer), transfer * beyond.read(is_join)
        return _Edges(
            longest=jnp.maximum(row.longest, jnp.max(slow_path)),
            total_transfer=row.total_transfer + jnp.sum(transfer),
            critical_edge=_best(edges, slow_path, row.critical_edge, row.longest),
            join_edge=_best(edges, joining, row.join_edge, row.join_edge.transfer),
        )

    zero, none = jnp.float32(0), KeyEdge(jnp.int32(0), jnp.float32(0))
    nothing, ops = _Edges(zero, zero, none, none), jnp.arange(len(paths), dtype=jnp.int32)
    rows = jax.vmap(
        lambda op: graph.layout.fold(graph.successors, op, visit, nothing, _EDGES_AT_ONCE)
    )(ops)
    return Levels(paths[:, 0], paths[:, 1], *rows[1:])


class _Edges(NamedTuple):
    longest: Float[Array, "*ops"]  # path that starts with any of them, with transfers
    total_transfer: Float[Array, "*ops"]
    critical_edge: KeyEdge
    join_edge: KeyEdge


def _paths(problem: Problem, last_first: bool) -> Float[Array, "ops 2"]:
    """Returns the longest path from each op, without and with transfers."""
    graph, layout, ops = problem.graph, problem.graph.layout, problem.shape[0]
    link, count = cost_rule.mean_link(problem.costs), layout.turns(graph.num_ops, ops)
    counts_transfers = np.array([0, 1], np.float32)

    def visit_op(turn: Int[Array, ""], table: Float[Array, "ops 2"]) -> Float[Array, "ops 2"]:
        op = count - 1 - turn if last_first else turn

        def visit(longest: Float[Array, "2"], beyond: Neighbours) -> Float[Array, "2"]:
            onward = beyond.read(table) + link.time(beyond.size)[:, None] * counts_transfers
            return jnp.maximum(longest, jnp.max(beyond.real[:, None] * onward, axis=0))

        row = layout.fold(graph.successors, op, visit, jnp.zeros(2, jnp.float32), _EDGES_AT_ONCE)
        row += lax.dynamic_index_in_dim(problem.runtime, op, keepdims=False)
        return lax.dynamic_update_index_in_dim(table, row, op, 0)

    return lax.fori_loop(0, count, visit_op, jnp.zeros((ops, 2), jnp.float32))


def _best(
    edges: KeyEdge, scores: Float[Array, "width"], leader: KeyEdge, to_beat: Float[Array, ""]
) -> KeyEdge:
    """Returns the first of `edges` with the highest score, if that beats the `leader`'s."""
    wins, chosen = jnp.max(scores) > to_beat, jnp.arange(len(scores)) == jnp.argmax(scores)
    return jax.tree.map(
        lambda new, old: jnp.where(wins, jnp.sum(chosen * new, dtype=old.dtype), old), edges, leader
    )
