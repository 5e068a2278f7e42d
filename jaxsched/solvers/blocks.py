"""Draws series of samples in blocks, and brings only the finalists' plans back from the device.

A block is a run of one series' samples. A sample depends on its series and number alone, so the
cut changes no result.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32, UInt64

from jaxsched.gflownet import rollout
from jaxsched.gflownet.padded.tensors import Costs, PaddedGraph, Plan
from jaxsched.runtime import batching
from jaxsched.runtime.batching import Batches, Rows
from jaxsched.runtime.kernels import Call, Loop
from jaxsched.solvers import pools
from jaxsched.solvers.interface import Job, Pool, Request
from jaxsched.utils.errors import InputError

_WORTH_THINNING = 2  # times as many samples as are kept
_MIXERS = np.array([[0x85EBCA6B, 0xC2B2AE35], [0x7FEB352D, 0x846CA68B]], np.uint32)


class SampleBlock(NamedTuple):
    """A block of a policy's samples that share an encoding."""

    graph: PaddedGraph | None  # unless all rows share one
    costs: Costs
    temperature: Float[Array, "*rows"]
    stream: Int[Array, "*rows"]  # of random numbers
    first: Int[Array, "*rows"]  # sample of that stream

    def sample_keys(self, key: PRNGKeyArray, count: int) -> PRNGKeyArray:
        """Returns the keys of one row's samples."""
        return rollout.sample_keys(key, self.stream, self.first + jnp.arange(count))


class DrawnBlock(NamedTuple):
    """What a kernel returns for each row."""

    plans: Plan
    makespan: Float[Array, "*rows samples"]
    fingerprint: UInt32[Array, "*rows samples 2"]
    notes: dict[str, Array]  # whatever else the way of drawing has found

    @classmethod
    def of(
        cls, plans: Plan, makespan: Float[Array, "samples"], devices: int, **notes: Array
    ) -> "DrawnBlock":
        """Returns one row, of schedules for at most that many `devices`."""
        return cls(plans, makespan, fingerprints(plans, devices), notes)


jax.export.register_namedtuple_serialization(DrawnBlock, serialized_name="jaxsched.DrawnBlock")


class Samples(NamedTuple):
    """What the host learns of some blocks."""

    makespan: Float[np.ndarray, "samples"]
    fingerprint: UInt64[np.ndarray, "samples"]
    finalists: Pool  # whose variants are their series
    notes: dict[str, np.ndarray]  # with a row for each block


def fingerprints(plans: Plan, devices: int) -> UInt32[Array, "samples 2"]:
    """Hashes each plan's device lists to 64 bits. The order in which they grew makes no odds."""
    numbers = jnp.arange(devices, dtype=jnp.int32)[:, None]

    def append(lists: UInt32[Array, "2 devices samples"], step: Plan) -> tuple[Array, None]:
        mixed = lists + (step.order + 1).astype(jnp.uint32)
        for mixer in _MIXERS.T:
            mixed = (mixed ^ mixed >> 15) * mixer[:, None, None]
        return jnp.where(step.device == numbers, mixed, lists), None

    shape = 2, devices, len(plans.order)
    empty = jnp.broadcast_to((numbers + 1).astype(jnp.uint32) * _MIXERS[:, :1, None], shape)
    steps = Plan(plans.order.T, plans.device.T)
    lists, _ = lax.scan(append, empty, steps)
    return jnp.sum(lists ^ lists >> 16, axis=1, dtype=jnp.uint32).T


def batches(
    job: Job,
    source: str,
    call: Callable[[Int[np.ndarray, "rows"], Int[np.ndarray, "rows"]], Call | Loop],
    counts: Int[np.ndarray, "series"],
    request: Request,
    *,
    block: int,
    most_rows: int,
    mesh: Mesh,
) -> Batches:
    """Returns calls that draw `counts` samples of each series. Each gives `Samples`.

    `call(series, first)` draws, in each row, a `DrawnBlock` of that series from sample `first` on.
    """
    is_started = np.arange(0, counts.max(), block) < counts[:, None]
    series, number = np.array(np.nonzero(is_started), np.int32)
    first = number * block
    # Only the host can tell which of them fit, so it then needs them all.
    keep = None if job.is_beyond_masks else request.keep

    def collect(rows: Rows, drawn: DrawnBlock) -> Samples:
        makespan, halves, notes = batching.fetch_all(rows, drawn[1:])
        is_wanted = np.arange(block) < (counts[series[rows]] - first[rows])[:, None]
        owner, makespan = np.repeat(series[rows], is_wanted.sum(axis=1)), makespan[is_wanted]
        check_sound(makespan)
        fingerprint = np.ascontiguousarray(halves).view(np.uint64)[..., 0][is_wanted]
        kept = np.arange(len(owner))
        if keep and len(owner) > _WORTH_THINNING * keep * (owner[-1] - owner[0] + 1):
            kept = np.sort(
                pools.leaders(lambda some: fingerprint[some].tolist(), makespan, owner, keep)
            )
        plans = batching.fetch(drawn.plans, np.flatnonzero(is_wanted)[kept], mesh)
        finalists = Pool.of(source, plans, makespan[kept], owner[kept])
        return Samples(makespan, fingerprint, finalists, notes)

    size = batching.call_size(len(series), most_rows, mesh)
    return Batches(len(series), size, lambda rows: call(series[rows], first[rows]), collect)


def check_sound(makespans: Float[np.ndarray, "..."]) -> None:
    """Refuses makespans of NaN, which a rollout gives where its logits were no distribution."""
    if np.isnan(makespans).any():
        raise InputError(
            "the policy's forward logits are no distribution: in some state one is NaN or +inf, or "
            "all that are allowed are -inf"
        )


def as_pools(job: Job, work: Batches, variants: Int[np.ndarray, "series"]) -> Batches:
    """Returns `work`, changed to collect only the finalists, each for its variant."""

    def collect(rows: Rows, drawn: Any) -> Pool:
        pool = work.collect(rows, drawn).finalists
        return pool._replace(plans=at_full_size(job, pool.plans), variant=variants[pool.variant])

    return work._replace(collect=collect)


def at_full_size(job: Job, plans: Plan) -> Plan:
    """Returns plans as the job pads them, which a policy may have done in its own way."""
    count, ops = job.graph.num_ops, job.problem.shape[0]
    if plans.order.shape[1] == ops:
        return plans
    order, device = (np.pad(part[:, :count], ((0, 0), (0, ops - count))) for part in plans)
    order[:, count:] = np.arange(count, ops)
    return Plan(order, device)  # type: ignore[arg-type]
