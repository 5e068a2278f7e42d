"""The features of a problem that do not change during a rollout."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsched.gflownet.padded import cost_rule, levels, memory
from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.policies.cached.features import (
    Conditions,
    GraphFeatures,
    magnitude,
    squash,
    stacked,
)
from jaxsched.gflownet.policies.config import SHARPEST_TRAINED

TINY = 1e-6  # keeps the ratios of a graph that takes no time finite
_LOG_SHARPNESS_RANGE = -8, 20  # from uniform to greedy, as far as float32 can tell
_TYPICAL_OPS = 50
_MEMORY_GAIN = 8  # one op seldom takes more than an eighth of a device
_OVERHEAD_GAIN = 4  # a fraction of a mean runtime already matters
_LOG_RATIO_LIMIT = 3  # beyond it, either the work or the path alone decides the makespan


class Urgency(NamedTuple):
    """How much hangs on each op."""

    path: Float[Array, "*ops"]  # its bottom level
    path_with_transfers: Float[Array, "*ops"]
    load: Float[Array, "*ops"]  # its runtime and the evenly shared work after it


class Description(NamedTuple):
    """The encoder's inputs, and what the heads need of the graph."""

    ops: Float[Array, "ops features"]
    conditions: Float[Array, "conditions"]
    sharpness: Float[Array, ""]  # the log reward lost per mean runtime added to the makespan
    bound: Float[Array, ""]  # on the makespan
    downstream: levels.Levels
    urgency: Urgency
    speed: Float[Array, ""]  # of all devices together
    link_cost: Float[Array, "devices"]  # of sending a mean size from each, on average
    # If ops are confined: how likely each one's critical successor is to run on each device.
    onward: Float[Array, "ops devices"] | None


class _Limits(NamedTuple):
    """What constraints mean for each op. All are 0 without any."""

    choices: Float[Array, "ops"]  # how few of the devices can run it
    slowdown: Float[Array, "ops"]  # the time that it is expected to take, over its least
    backlog: Float[Array, "ops"]  # of the devices that it is expected to run on
    memory: Float[Array, "ops"]  # as a share of their limits
    reserve: Float[Array, "ops"]


def describe(
    problem: Problem,
    temperature: Float[Array, ""],
    max_sharpness: float = SHARPEST_TRAINED,
    speedup_per_time: Float[Array, ""] | None = None,
) -> Description:
    """Returns the features, each divided so that it spans a few units.

    A band of a graph is given the `speedup_per_time` that the whole loses to a delay.
    """
    problem = levels.with_paths(problem)
    below, above = levels.downstream(problem), levels.upstream(problem)
    loads = levels.loads(problem)
    work, speed = jnp.sum(problem.runtime), cost_rule.total_speed(problem)
    path, slow_path = jnp.max(below.path) + TINY, jnp.max(below.path_with_transfers) + TINY
    limits = _limits(problem)
    bound = jnp.maximum(path, work / speed)
    if problem.graph.device_runtimes is not None:
        bound = jnp.maximum(bound, jnp.max(limits.backlog))
    # A temperature is in units of speedup, which one op moves less in a larger graph.
    if speedup_per_time is None:
        speedup_per_time = (work + TINY) / bound**2
    log_sharpness = jnp.log(speedup_per_time) - jnp.log(temperature)
    log_sharpness = jnp.clip(log_sharpness, *_LOG_SHARPNESS_RANGE)
    latency, time_per_size = cost_rule.mean_link(problem.costs)
    conditions = Conditions(
        sharpness=jnp.minimum(log_sharpness, math.log(max_sharpness)) / 4,
        devices=jnp.log(problem.costs.num_devices) / 2,
        ops=jnp.log(problem.num_ops / _TYPICAL_OPS) / 2,
        work_over_path=jnp.log(work / speed / path + TINY).clip(
            -_LOG_RATIO_LIMIT, _LOG_RATIO_LIMIT
        ),
        latency=magnitude(latency),
        time_per_size=magnitude(time_per_size),
        path_with_transfers=magnitude(slow_path / bound),
        unevenness=2 * (1 - speed / problem.costs.num_devices),
        choices=jnp.mean(limits.choices, where=problem.op_mask),
        bottleneck=magnitude(jnp.max(limits.backlog) * speed / (work + TINY) - 1),
        memory=magnitude(jnp.sum(jnp.maximum(limits.memory, 0)) / problem.costs.num_devices),
        freed=magnitude(jnp.sum(jnp.maximum(-limits.memory, 0)) / problem.costs.num_devices),
        overhead=magnitude(_OVERHEAD_GAIN * _overhead(problem)),
    )
    ops = _of_ops(problem, below, above, loads, bound, limits)
    link_costs = cost_rule.transfer(problem, jnp.float32(1))
    return Description(
        ops=stacked(ops),
        conditions=stacked(conditions),
        sharpness=jnp.exp(log_sharpness),
        bound=bound,
        downstream=below,
        urgency=Urgency(below.path, below.path_with_transfers, loads[0]),
        speed=speed,
        link_cost=jnp.sum(link_costs, axis=1) / problem.costs.num_devices,
        onward=_onward(problem, below),
    )


def _onward(problem: Problem, below: levels.Levels) -> Float[Array, "ops devices"] | None:
    if problem.graph.device_runtimes is None:
        return None
    shares = problem.graph.layout.take(
        problem.graph.device_runtimes.share, below.critical_edge.neighbour
    )
    return (below.path > problem.runtime)[:, None] * shares


def _of_ops(
    problem: Problem,
    below: levels.Levels,
    above: levels.Levels,
    loads: tuple[Float[Array, "ops"], Float[Array, "ops"]],
    bound: Float[Array, ""],
    limits: _Limits,
) -> GraphFeatures:
    slow_path = jnp.max(below.path_with_transfers) + TINY
    through = below.path + above.path - problem.runtime
    slow_through = below.path_with_transfers + above.path_with_transfers - problem.runtime
    load_below, load_above = loads
    return GraphFeatures(
        runtime=magnitude(problem.runtime),
        slack=magnitude(bound - through),
        slack_with_transfers=magnitude(slow_path - slow_through),
        path=magnitude(below.path),
        transfer_out=magnitude(below.total_transfer),
        transfer_in=magnitude(above.total_transfer),
        critical_transfer_out=magnitude(below.critical_edge.transfer),
        join_transfer_out=magnitude(below.join_edge.transfer),
        critical_transfer_in=magnitude(above.critical_edge.transfer),
        successors=magnitude(problem.graph.successors.degree),
        predecessors=magnitude(problem.graph.predecessors.degree),
        path_below=2 * below.path / bound,
        path_above=2 * above.path / bound,
        path_through=2 * through / bound,
        load_below=2 * load_below / bound,
        load_above=2 * load_above / bound,
        path_below_with_transfers=2 * below.path_with_transfers / slow_path,
        path_above_with_transfers=2 * above.path_with_transfers / slow_path,
        choices=limits.choices,
        slowdown=magnitude(limits.slowdown),
        backlog=2 * limits.backlog / bound,
        memory=squash(_MEMORY_GAIN * limits.memory),
        reserve=squash(_MEMORY_GAIN * limits.reserve),
        overhead_in=magnitude(_overhead(problem) * problem.graph.predecessors.degree),
        overhead_out=magnitude(_overhead(problem) * problem.graph.successors.degree),
    )


def _overhead(problem: Problem) -> Float[Array, ""]:
    return jnp.float32(0) if problem.costs.overhead is None else problem.costs.overhead


def _limits(problem: Problem) -> _Limits:
    limits = _Limits(*jnp.zeros((len(_Limits._fields), problem.shape[0]), jnp.float32))
    share = problem.device_mask / problem.costs.num_devices
    if problem.graph.device_runtimes is not None:
        share, demand = problem.graph.device_runtimes.share, cost_rule.demand(problem)
        limits = limits._replace(
            choices=1 - jnp.sum(cost_rule.allowed(problem), axis=1) / problem.costs.num_devices,
            slowdown=jnp.sum(demand, axis=1) - problem.runtime,
            backlog=jnp.sum(share * jnp.sum(demand, axis=0), axis=1),
        )
    if (tables := problem.graph.memory) is not None:
        weight = share / tables.capacity
        limits = limits._replace(
            memory=jnp.sum(weight * memory.total(tables.amount)[:, None], axis=1),
            reserve=jnp.sum(weight * tables.reserve.T, axis=1),
        )
    return limits
