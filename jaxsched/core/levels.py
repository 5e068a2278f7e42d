"""Longest paths through each op, with and without the mean cost of transfers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsched.core.environment import device_mask
from jaxsched.core.indexing import EdgeBlock, batch_max, fold_edges, take
from jaxsched.core.padding import Costs, Edges, Problem
from jaxsched.problem.topology import Relation


class Outlook(NamedTuple):
    """What lies beyond each op in one direction, at the mean cost of a transfer."""

    path: Float[Array, "ops"]  # the longest path from the op, itself included
    path_with_transfers: Float[Array, "ops"]
    load: Float[Array, "ops"]  # the op, then all the work beyond it shared evenly among the devices
    total_transfer: Float[Array, "ops"]
    # Two neighbours that matter: the one on the longest path, and the one at the end of the
    # dearest edge into a join. Where there is none, the transfer is 0.
    key_neighbour: Int[Array, "ops 2"]
    key_transfer: Float[Array, "ops 2"]


def mean_link(costs: Costs) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Returns the latency and time per size, averaged over pairs of distinct devices."""
    pairs = jnp.maximum(costs.num_devices * (costs.num_devices - 1), 1)
    return jnp.sum(costs.latency) / pairs, jnp.sum(costs.time_per_size) / pairs


def total_speed(costs: Costs) -> Float[Array, ""]:
    """Returns the work that all devices together do in a unit of time."""
    return jnp.sum(device_mask(costs) / costs.slowness)


def downstream(problem: Problem) -> Outlook:
    """Looks along the successors: `path` is the bottom level."""
    graph = problem.graph
    return _look(problem, graph.successors, graph.predecessors, last_first=True)


def upstream(problem: Problem) -> Outlook:
    """Looks along the predecessors: `path` is the top level plus the op's own runtime."""
    graph = problem.graph
    return _look(problem, graph.predecessors, graph.successors, last_first=False)


def _look(problem: Problem, edges: Edges, opposite: Edges, last_first: bool) -> Outlook:
    runtime = problem.costs.runtime
    latency, time_per_size = mean_link(problem.costs)
    is_join = jnp.diff(opposite.offsets) > 1
    count = batch_max(problem.graph.num_ops)

    # One row per op: both paths, the join's score, the total, then the key neighbours and costs.
    def visit_op(turn: Int[Array, ""], table: Float[Array, "ops 8"]) -> Float[Array, "ops 8"]:
        op = count - 1 - turn if last_first else turn

        def visit(row: Float[Array, "8"], block: EdgeBlock) -> Float[Array, "8"]:
            transfer = latency + block.size * time_per_size
            beyond = take(table, block.neighbour)
            scores = block.real * jnp.stack(
                [beyond[:, 0], beyond[:, 1] + transfer, transfer * take(is_join, block.neighbour)]
            )
            best = jnp.max(scores, axis=1)
            winner, wins = jnp.argmax(scores[1:], axis=1), best[1:] > row[1:3]
            return jnp.concatenate(
                [
                    jnp.maximum(row[:3], best),
                    row[3:4] + jnp.sum(block.real * transfer),
                    jnp.where(wins, take(block.neighbour, winner), row[4:6]),
                    jnp.where(wins, take(transfer, winner), row[6:]),
                ]
            )

        row = fold_edges(edges, op, visit, jnp.zeros(8, jnp.float32), width=8)
        row += take(runtime, op) * (jnp.arange(8) < 2)
        return lax.dynamic_update_index_in_dim(table, row, op, 0)

    table = lax.fori_loop(0, count, visit_op, jnp.zeros((len(runtime), 8), jnp.float32))
    relations = jnp.asarray(problem.graph.relations)
    below = relations <= Relation.INDIRECT
    is_beyond = below if last_first else ~below & (relations <= Relation.REVERSE_INDIRECT)
    work_beyond = lax.map(lambda row: jnp.sum(runtime, where=row), is_beyond, batch_size=1024)
    return Outlook(
        path=table[:, 0],
        path_with_transfers=table[:, 1],
        load=runtime + work_beyond / total_speed(problem.costs),
        total_transfer=table[:, 3],
        key_neighbour=table[:, 4:6].astype(jnp.int32),
        key_transfer=table[:, 6:],
    )
