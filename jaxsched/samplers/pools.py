"""Sorts, thins out and scores pools, and converts between plans and named schedules."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsched.core import batching, padding, simulator
from jaxsched.core.kernels import Kernel
from jaxsched.core.padding import Costs, Problem
from jaxsched.core.simulator import Plan
from jaxsched.problem import schedule
from jaxsched.problem.graph import OpId
from jaxsched.problem.schedule import Schedule
from jaxsched.samplers.interface import Job, Pool

_PLANS_AT_ONCE, _VARIANTS_AT_ONCE = 32, 64


def identities(job: Job, plans: Plan) -> list[bytes]:
    """Returns a key per plan that is equal just when the devices' chains are."""
    order, device = (np.asarray(part)[:, : job.graph.num_ops] for part in plans)
    by_device = np.argsort(device.astype(np.int8), axis=1, kind="stable")
    return list(
        map(bytes, np.take_along_axis(device * 2**16 + order, by_device, axis=1).astype(np.int32))
    )


def distinct(job: Job, pool: Pool) -> Pool:
    """Keeps the first of each set of equal schedules."""
    keys = identities(job, pool.plans)
    first = dict(zip(reversed(keys), reversed(range(len(keys))), strict=True))
    return batching.rows(pool, np.sort(list(first.values())))


def best(job: Job, pool: Pool, count: int) -> Pool:
    """Returns the `count` distinct schedules with the lowest makespans, best first."""
    ranking = np.argsort(pool.makespan, kind="stable")
    found = distinct(job, batching.rows(pool, ranking[: 2 * count]))
    if len(found.makespan) < count < len(ranking) / 2:
        found = distinct(job, batching.rows(pool, ranking))
    return batching.rows(found, slice(count))


def best_per_variant(job: Job, pool: Pool, count: int) -> Pool:
    """Returns the `count` best distinct schedules that were made for each variant."""
    parts = (batching.rows(pool, pool.variant == variant) for variant in np.unique(pool.variant))
    return batching.concatenate([best(job, part, count) for part in parts])


def cross_makespans(job: Job, plans: Plan, variants: Costs) -> Float[np.ndarray, "plans variants"]:
    """Simulates every plan under every variant."""

    def under(piece: Costs) -> Float[np.ndarray, "variants plans"]:
        problem = Problem(
            job.problem.graph,
            jax.device_put(jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1), piece)),
        )
        return batching.in_pieces(lambda some: simulate(problem, some), plans, _PLANS_AT_ONCE).T

    return batching.in_pieces(under, variants, _VARIANTS_AT_ONCE).T


@Kernel
def simulate(problem: Problem, plans: Plan) -> Float[Array, "plans *variants"]:
    """Returns the makespan of each plan."""
    return jax.vmap(simulator.makespan, (None, 0))(problem, plans)


def placements(plans: Plan) -> Int[np.ndarray, "count ops"]:
    """Returns the device of each op, rather than of each step."""
    device = np.zeros_like(plans.device)
    np.put_along_axis(device, np.asarray(plans.order), np.asarray(plans.device), axis=1)
    return device


def in_graph_order(
    job: Job, plans: Plan
) -> tuple[Int[np.ndarray, "count ops"], Int[np.ndarray, "count ops"]]:
    """Returns each plan's order and each op's device, with ops indexed as in the graph."""
    numbering = padding.numbering(job.graph)
    order = numbering[np.asarray(plans.order)[:, : job.graph.num_ops]]
    return order, placements(plans)[:, np.argsort(numbering)]


def to_schedules(job: Job, pool: Pool) -> list[Schedule]:
    """Names the ops, and computes each makespan again in float64."""
    graph, ids = job.graph, np.array(job.graph.ids, dtype=object)
    schedules = []
    at_once = max(1, 2**24 // (graph.num_ops + len(graph.edges)))
    for first in range(0, len(pool.source), at_once):
        piece = batching.rows(pool, slice(first, first + at_once))
        orders, devices = in_graph_order(job, piece.plans)
        makespans = schedule.replay(graph, job.machine, orders, devices).finish.max(axis=1).tolist()
        for order, device, makespan, source in zip(
            orders, devices, makespans, piece.source, strict=True
        ):
            names, where = ids[order], device[order]
            chains = [names[where == number].tolist() for number in range(len(job.machine.speeds))]
            schedules.append(
                Schedule(chains, makespan, schedule.speedup(graph, makespan), None, str(source))
            )
    return schedules


def from_chains(job: Job, schedules: Sequence[Sequence[Sequence[OpId]]]) -> Plan:
    """Returns the plans of named schedules, after checking them."""
    count, ops = job.graph.num_ops, len(job.problem.costs.runtime)
    numbers = np.argsort(padding.numbering(job.graph))
    orders = np.tile(np.arange(ops, dtype=np.int32), (len(schedules), 1))
    devices = np.zeros_like(orders)
    for row, chains in enumerate(schedules):
        order, device = schedule.linearise(job.graph, chains)
        orders[row, :count], devices[row, :count] = numbers[order], device[order]
    return Plan(orders, devices)  # type: ignore[arg-type]
