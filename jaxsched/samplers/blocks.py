"""Draws samples in blocks, and brings only the finalists back from the device.

A block is a run of one variant's samples. A sample depends on its variant and number alone, so
the cut changes no result.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsched.env.tensors import Costs, PaddedGraph, Plan
from jaxsched.models import rollout
from jaxsched.problem import constraints
from jaxsched.runtime import batching
from jaxsched.runtime.batching import Batches, Rows
from jaxsched.runtime.kernels import Call, Loop
from jaxsched.samplers import pools
from jaxsched.samplers.interface import Job, Pool, Request

_WORTH_THINNING = 4  # telling the finalists apart takes about twice as many as are kept

# A kernel's outputs: the plans and makespans of all its blocks, along one axis.
Drawn = tuple[Plan, Float[Array, "samples"]]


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


def batches(
    job: Job,
    source: str,
    call: Callable[[Int[np.ndarray, "rows"], Int[np.ndarray, "rows"]], Call | Loop],
    variants: int,
    request: Request,
    *,
    block: int,
    most_rows: int,
    mesh: Mesh,
) -> Batches:
    """`call(variant, first)` draws, in each row, a block of that variant from sample `first` on."""
    variant, first = (
        np.mgrid[:variants, 0 : request.samples : block].astype(np.int32).reshape(2, -1)
    )

    def collect(rows: Rows, drawn: Drawn) -> Pool:
        places = np.flatnonzero(first[rows, None] + np.arange(block) < request.samples)
        makespan, owner = np.asarray(drawn[1])[places], variant[rows][places // block]

        def plans(chosen: Rows) -> Plan:
            return batching.fetch(drawn[0], places[chosen], mesh)

        kept = np.arange(len(places))
        # Only the host can tell whose live tensors fit, so it then needs them all.
        keep = None if constraints.limits_lifetimes(job.machine) else request.keep
        if keep and len(places) > _WORTH_THINNING * keep * len(np.unique(owner)):
            kept = np.sort(pools.leaders(job, plans, makespan, owner, keep))
        return Pool.of(source, _at_full_size(job, plans(kept)), makespan[kept], owner[kept])

    size = batching.call_size(len(variant), most_rows, mesh)
    return Batches(len(variant), size, lambda rows: call(variant[rows], first[rows]), collect)


def flatten(blocks: Any) -> Any:
    """Inside a kernel, joins the axes of rows and samples."""
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), blocks)


def _at_full_size(job: Job, plans: Plan) -> Plan:
    """A policy may have padded the graph in its own way."""
    count, ops = job.graph.num_ops, job.problem.shape[0]
    order, device = (np.pad(part[:, :count], ((0, 0), (0, ops - count))) for part in plans)
    order[:, count:] = np.arange(count, ops)
    return Plan(order, device)  # type: ignore[arg-type]
