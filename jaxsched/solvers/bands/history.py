"""What a batch of rollouts has done so far, and what that means for the next band.

Only these kernels have the graph's size in their shapes, and they are quick to compile. They run
between rounds, and move whole rows of samples. Each is written for one block, and mapped over
blocks that are spread over the mesh.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, Shaped

from jaxsched.gflownet.layouts.interface import Layout
from jaxsched.gflownet.padded import cost_rule
from jaxsched.gflownet.padded.cost_rule import Inputs
from jaxsched.gflownet.padded.tensors import Costs, Memory, Plan
from jaxsched.gflownet.sampling import resuming
from jaxsched.gflownet.sampling.resuming import Assignments, DeviceState, Received
from jaxsched.runtime import sharding
from jaxsched.runtime.kernels import Kernel
from jaxsched.solvers import blocks
from jaxsched.solvers.bands.cutting import OPS, STRIDE, Address, InEdges, Pick


class History(NamedTuple):
    """The whole graph's rollouts. The samples are the last axis of every array."""

    assigned: Assignments  # of each op
    steps: Plan
    # Resampling would have to copy all of the above. It only notes here, for each round, the column
    # in which each sample's ancestor wrote.
    lineage: Int[Array, "*blocks rounds samples"] | None


class Round(NamedTuple):
    """What one round adds."""

    assigned: Assignments  # of the band's ops
    steps: Plan  # with ops as the whole graph numbers them
    parents: Int[Array, "*blocks samples"] | None  # of the samples that go on, after resampling


@Kernel
def start(
    memory: Memory | None, costs: Costs, *, block: int, resampled: bool, mesh: Mesh
) -> tuple[History, DeviceState, Received]:
    """Returns the state before the first round, and that of a band which has received nothing."""

    def start_block(memory: Memory | None, costs: Costs) -> tuple[History, DeviceState, Received]:
        ops, nothing = len(costs.runtime), jnp.zeros((OPS, len(costs.slowness)), jnp.float32)
        blank, lineage = jnp.zeros(ops, jnp.int32), jnp.zeros(ops // STRIDE, jnp.int32)
        assigned = Assignments(blank - 1, jnp.zeros(ops, jnp.float32))
        history = History(assigned, Plan(blank, blank), lineage if resampled else None)
        inputs = Inputs(nothing, None if costs.overhead is None else nothing)
        one = history, resuming.beginning(costs, memory), Received(inputs, blank[:OPS])
        return jax.vmap(lambda: one, out_axes=-1, axis_size=block)()

    return sharding.map_local_rows(start_block, memory, costs, mesh)


@Kernel
def receive(
    wanted: tuple[Pick, Pick],
    rows: tuple[History, Costs, Received],
    *,
    layout: Layout,
    mesh: Mesh,
) -> tuple[Assignments, Received, Float[Array, "blocks ops"]]:
    """Returns a band's assignments and runtimes, and adds some edges to what it has received."""

    def receive_block(
        wanted: tuple[Address, InEdges], row: tuple
    ) -> tuple[Assignments, Received, Array]:
        (band, edges), (history, costs, (inputs, waiting_for)) = wanted, row
        sender, finish = _look_up(layout, history, edges.source)
        sent = cost_rule.sent_along(layout, costs, edges.size, sender, finish)
        hand_offs = inputs.hand_offs
        if hand_offs is not None:
            hand_offs = hand_offs.at[edges.target].add(sent.hand_offs)
        inputs = Inputs(inputs.arrival.at[edges.target].max(sent.arrival), hand_offs)
        waiting_for = waiting_for.at[edges.target].add((sender < 0).astype(jnp.int32))
        return (
            _look_up(layout, history, band),
            Received(inputs, waiting_for),
            costs.runtime[band.op],
        )

    band, edges = (pick.get() for pick in wanted)
    return _map_blocks(receive_block, (Address(band.op, band.last_seen), edges), rows, mesh)


@functools.partial(Kernel, donates_first=True)
def record(history: History, latest: Round, pick: Pick, *, layout: Layout, mesh: Mesh) -> History:
    """Adds a round to `history`, in place. `pick` is that round's band."""

    def record_block(band: Address, row: tuple[History, Round]) -> History:
        (assigned, steps, lineage), latest = row
        write = functools.partial(lax.dynamic_update_slice_in_dim, axis=0)
        if lineage is not None and latest.parents is not None:
            lineage = jax.vmap(layout.take, (0, None))(lineage, latest.parents)
            lineage = write(lineage, latest.parents[None], band.round)
        return History(
            jax.tree.map(lambda old, new: old.at[band.op].set(new), assigned, latest.assigned),
            jax.tree.map(
                lambda old, new: write(old, new, band.round * STRIDE), steps, latest.steps
            ),
            lineage,
        )

    band = pick.get()
    return _map_blocks(record_block, Address(band.op, band.round), (history, latest), mesh)


@Kernel
def conclude(
    num_ops: Int[Array, ""],
    rows: tuple[History, Float[Array, "blocks samples"]],
    *,
    devices: int,
    layout: Layout,
    mesh: Mesh,
) -> blocks.DrawnBlock:
    """Returns each sample's plan, with the makespan that is given."""

    def conclude_block(num_ops: Array, row: tuple[History, Array]) -> blocks.DrawnBlock:
        history, makespan = row
        step = jnp.arange(len(history.steps.order), dtype=jnp.int32)
        order, device = (_own(layout, history, part, step // STRIDE).T for part in history.steps)
        plans = Plan(jnp.where(step < num_ops, order, step), (step < num_ops) * device)
        return blocks.DrawnBlock.of(plans, makespan, devices)

    return sharding.map_rows(conclude_block, num_ops, rows, mesh)


def _map_blocks(function: Callable[[Any, Any], Any], indices: Any, rows: Any, mesh: Mesh) -> Any:
    """Each block gets its own copy of `indices`, or a TPU would transpose the whole history."""
    count = len(jax.tree.leaves(rows)[0])
    own = jax.vmap(lambda: indices, axis_size=count)()
    return sharding.map_local_rows(lambda _, row: function(*row), None, (own, rows), mesh)


def _look_up(layout: Layout, history: History, address: Address) -> Assignments:
    return Assignments(
        *(_own(layout, history, part[address.op], address.round) for part in history.assigned)
    )


def _own(
    layout: Layout,
    history: History,
    written: Shaped[Array, "count samples"],
    rounds: Int[Array, "count"],
) -> Shaped[Array, "count samples"]:
    """Gives each sample what its ancestor wrote in those rounds."""
    if history.lineage is None:
        return written
    return jax.vmap(layout.take)(written, history.lineage[rounds])


for _kind in (History, Round, Assignments, Received, DeviceState, Inputs):
    jax.export.register_namedtuple_serialization(
        _kind, serialized_name=f"jaxsched.{_kind.__name__}"
    )
