"""A problem and a schedule as padded float32 tensors.

Ops are numbered by falling bottom level, which is a topological order, and times are in units of
the mean runtime on the fastest device. So nothing on the device depends on the user's units.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Int8

from jaxsched.gflownet.layouts.interface import Edges, Layout


class DeviceRuntimes(NamedTuple):
    """How each op's runtime differs by device, for a graph with runtimes by device."""

    factor: Float[Array, "ops devices"]  # on its least runtime, or 0 where it cannot run
    share: Float[Array, "ops devices"]  # a guess at how likely it is to run there


class Memory(NamedTuple):
    """What ops take and devices have. Each quantity has the two parts that `memory` describes."""

    amount: Float[Array, "ops 2"]
    # To be sure of finishing, an op should leave room for the pinned ops that must follow it.
    reserve: Float[Array, "devices ops"]  # in quanta
    room: Float[Array, "devices 2"]  # at the start
    capacity: Float[Array, "devices"]  # the limit, of which features are shares


class PaddedGraph(NamedTuple):
    """A graph's structure and constraints. Ops from `num_ops` on are padding and have no edges.

    A constraint that is None is compiled out, so a problem without it pays nothing.
    """

    layout: Layout
    num_ops: Int[Array, ""]
    successors: Edges
    predecessors: Edges
    relations: Int8[Array, "ops ops"] | None  # which a large graph goes without
    device_runtimes: DeviceRuntimes | None = None
    memory: Memory | None = None


class Costs(NamedTuple):
    """Everything that a guess about the hardware can change. Read it through `cost_rule`."""

    num_devices: Int[Array, ""]
    runtime: Float[Array, "ops"]
    slowness: Float[Array, "devices"]
    latency: Float[Array, "devices devices"]
    time_per_size: Float[Array, "devices devices"]
    overhead: Float[Array, ""] | None = None  # of a hand-off. None compiles it out.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A graph and its hardware, as a pytree that `pad` makes.

    Ops are numbered in a topological order, with the padding last. Times are in mean runtimes on
    the fastest device. The properties are public, and the fields are not.
    """

    graph: PaddedGraph
    costs: Costs
    paths: tuple[Array, Array] | None = None  # if `levels.with_paths` has found them already

    @property
    def shape(self) -> tuple[int, int]:
        """The padded numbers of ops and devices, which is the shape of an action mask."""
        return self.costs.runtime.shape[self.num_ops.ndim], self.costs.slowness.shape[
            self.num_ops.ndim
        ]

    @property
    def num_ops(self) -> Int[Array, ""]:
        """The number of ops that are not padding."""
        return self.graph.num_ops

    @property
    def op_mask(self) -> Bool[Array, "ops"]:
        """Which ops are not padding."""
        return _first(self.num_ops, self.shape[0])

    @property
    def device_mask(self) -> Bool[Array, "devices"]:
        """Which devices are not padding."""
        return _first(self.costs.num_devices, self.shape[1])

    @property
    def runtime(self) -> Float[Array, "ops"]:
        """Each op's least runtime, or 0 for padding."""
        return self.costs.runtime

    @property
    def relations(self) -> Int8[Array, "ops ops"]:
        """Which of the Topoformer's seven masks holds each pair of ops."""
        assert self.graph.relations is not None
        return self.graph.relations


class Plan(NamedTuple):
    """A schedule on the device. Each device runs its ops in the order that they have here."""

    order: Int[Array, "ops"]  # a topological order, with the padding ops last
    device: Int[Array, "ops"]  # of each step of that order


jax.export.register_namedtuple_serialization(Plan, serialized_name="jaxsched.Plan")


def is_constrained(problem: Problem) -> bool:
    """Whether the problem has runtimes by device or memory limits."""
    return problem.graph.device_runtimes is not None or problem.graph.memory is not None


def steps_of(problem: Problem, order: Int[Array, "ops"]) -> Int[Array, "ops"]:
    """Returns the step at which each op stands in `order`."""
    return problem.graph.layout.unpermute(jnp.arange(len(order), dtype=jnp.int32), order)


def devices_of(problem: Problem, plan: Plan) -> Int[Array, "ops"]:
    """Returns the device of each op, rather than of each step."""
    return problem.graph.layout.unpermute(plan.device, plan.order)


def reverse(problem: Problem) -> Problem:
    """Returns the problem with time running backwards. Its ops keep their numbers and relations."""
    graph, costs = problem.graph, problem.costs
    return Problem(
        graph._replace(successors=graph.predecessors, predecessors=graph.successors),
        costs._replace(latency=costs.latency.T, time_per_size=costs.time_per_size.T),
    )


def _first(count: Int[Array, "*batch"], size: int) -> Bool[Array, "*batch size"]:
    numbers = jnp.arange(size, dtype=count.dtype).reshape((1,) * count.ndim + (size,))
    return numbers < count[..., None]
