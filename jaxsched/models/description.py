"""The features of a problem that do not change during a rollout."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsched.core import cost_rule, levels
from jaxsched.core.tensors import Problem
from jaxsched.models.features import Conditions, GraphFeatures, magnitude, stacked

TINY = 1e-6  # keeps the ratios of a graph that takes no time finite
_LOG_SHARPNESS_RANGE = -8, 20  # from uniform to greedy, as far as float32 can tell
_SHARPEST_SHOWN = 10  # a logarithm. Colder than training went, only the rules' gains grow.
_TYPICAL_OPS = 50
_LOG_RATIO_LIMIT = 3  # beyond it, either the work or the path alone decides the makespan


class Description(NamedTuple):
    """The encoder's inputs, and what the heads need of the graph."""

    ops: Float[Array, "ops features"]
    conditions: Float[Array, "conditions"]
    sharpness: Float[Array, ""]  # the log reward lost per mean runtime added to the makespan
    bound: Float[Array, ""]  # on the makespan
    outlook: levels.Outlook
    load: Float[Array, "ops"]
    speed: Float[Array, ""]  # of all devices together
    link_cost: Float[Array, "devices"]  # of sending a mean size from each, on average


def describe(problem: Problem, temperature: Float[Array, ""]) -> Description:
    """Returns the features, each divided so that it spans a few units."""
    below, above = levels.downstream(problem), levels.upstream(problem)
    loads = levels.loads(problem)
    work, speed = jnp.sum(problem.runtime), cost_rule.total_speed(problem)
    path, slow_path = jnp.max(below.path) + TINY, jnp.max(below.path_with_transfers) + TINY
    bound = jnp.maximum(path, work / speed)
    # A temperature is in units of speedup, which one op moves less in a larger graph.
    log_sharpness = jnp.log((work + TINY) / bound**2) - jnp.log(temperature)
    log_sharpness = jnp.clip(log_sharpness, *_LOG_SHARPNESS_RANGE)
    latency, time_per_size = cost_rule.mean_link(problem)
    conditions = Conditions(
        sharpness=jnp.minimum(log_sharpness, _SHARPEST_SHOWN) / 4,
        devices=jnp.log(problem.costs.num_devices) / 2,
        ops=jnp.log(problem.num_ops / _TYPICAL_OPS) / 2,
        work_over_path=jnp.log(work / speed / path + TINY).clip(
            -_LOG_RATIO_LIMIT, _LOG_RATIO_LIMIT
        ),
        latency=magnitude(latency),
        time_per_size=magnitude(time_per_size),
        path_with_transfers=magnitude(slow_path / bound),
        unevenness=2 * (1 - speed / problem.costs.num_devices),
    )
    ops = _of_ops(problem, below, above, loads, bound)
    link_costs = cost_rule.transfer(problem, jnp.float32(1))
    return Description(
        ops=stacked(ops),
        conditions=stacked(conditions),
        sharpness=jnp.exp(log_sharpness),
        bound=bound,
        outlook=below,
        load=loads[0],
        speed=speed,
        link_cost=jnp.sum(link_costs, axis=1) / problem.costs.num_devices,
    )


def _of_ops(
    problem: Problem,
    below: levels.Outlook,
    above: levels.Outlook,
    loads: tuple[Float[Array, "ops"], Float[Array, "ops"]],
    bound: Float[Array, ""],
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
    )
