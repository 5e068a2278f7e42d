"""The one driver that draws from a policy, for searches and for sweeps.

It cuts series of samples into blocks, and those into calls of one shape.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsched.gflownet import rollout
from jaxsched.gflownet.padded import padding
from jaxsched.gflownet.padded.tensors import Costs, PaddedGraph, Plan, Problem
from jaxsched.gflownet.policies.own import OwnPolicy
from jaxsched.gflownet.policies.policy import WHOLE_OPS, Policy, op_bucket
from jaxsched.gflownet.reward import OwnReward
from jaxsched.runtime import batching, buckets, sharding, trees
from jaxsched.runtime.kernels import Call, Kernel, Loop
from jaxsched.solvers import blocks
from jaxsched.solvers.bands import banded, cutting
from jaxsched.solvers.blocks import DrawnBlock, SampleBlock
from jaxsched.solvers.interface import Job, Request
from jaxsched.utils.errors import InputError

FEWEST_SAMPLES = 32  # smaller requests share this size's compilation
_PAIRS_PER_LANE = 2**14  # encoding this many pairs of ops takes about one schedule's memory
_STEPWISE_COST = 8  # in lanes: each of its schedules carries a whole encoder
# A CPU works through a long block a few schedules at a time, and encodes once for them all.
_LONG_BLOCK, _FEWEST_LONG_BLOCKS = 2048, 2
STEPWISE_MAX_OPS = 512
_SPARE_SAMPLE = 2**31 - 1  # a number that no sample has
_EXTREME = 1e30  # a temperature whose reciprocal float32 still holds


class SampleSeries(NamedTuple):
    """Runs of samples, each of one problem at one temperature."""

    problem: Int[np.ndarray, "series"]  # its place in a stack
    temperature: Float[np.ndarray, "series"]
    stream: Int[np.ndarray, "series"]  # of random numbers
    samples: Int[np.ndarray, "series"]


class Refinement(NamedTuple):
    """How much is done to bring samples nearer to R/Z."""

    steps: Any = 0  # of active search
    rounds: Any = 0  # of corrections


UNREFINED = Refinement()


class Undrawn(NamedTuple):
    """A block's samples before they are drawn, inside a kernel."""

    policy: Policy
    problem: Problem
    temperature: Float[Array, ""]
    keys: PRNGKeyArray  # one for each sample
    spare_key: PRNGKeyArray  # which is no sample's
    refinement: Refinement
    own_reward: OwnReward | None


def independently(block: Undrawn) -> DrawnBlock:
    """Draws the policy's own samples."""
    drawn = rollout.draw(block.policy, block.problem, block.temperature, block.keys)
    return DrawnBlock.of(Plan(drawn.op, drawn.device), drawn.makespan, block.problem.shape[1])


def with_resampling(block: Undrawn) -> DrawnBlock:
    """Draws samples through `resampling`."""
    drawn = rollout.draw_resampled(block.policy, block.problem, block.temperature, block.keys)
    return DrawnBlock.of(*drawn, block.problem.shape[1])


class Draws(NamedTuple):
    """What to draw. In bands, a `method` other than `with_resampling` is `independently`."""

    policy: Policy
    job: Job  # the first, if there are several graphs
    graphs: PaddedGraph  # the one that all problems share, or a stack
    costs: Costs  # a stack
    series: SampleSeries
    request: Request  # for its seed, and how many to keep of each series
    method: Callable[[Undrawn], DrawnBlock] = independently
    block: int | None = None  # if the method's samples depend on each other
    refinement: Refinement = UNREFINED

    @property
    def lanes(self) -> int:
        """The most schedules for each device to work on at once."""
        if self._in_bands:
            return banded.lanes(self.job)
        ops, devices = self.costs.runtime.shape[1], self.costs.slowness.shape[1]
        return batching.lanes(ops, devices, self.job.all_devices)

    def problem(self, place: int) -> Problem:
        """Returns one of the stack."""
        graph = trees.rows(self.graphs, place) if self._has_many_graphs else self.graphs
        return Problem(graph, trees.rows(self.costs, place))

    def batches(self, lanes: int) -> batching.Batches:
        """Returns the calls, at about `lanes` schedules at once on each device."""
        block, most_rows = self._shape(lanes)
        draw_rows, series = self._binder(block), self.series

        def call(which: Int[np.ndarray, "rows"], first: Any) -> Call | Loop:
            problem, temperature, stream, _ = trees.rows(series, which)
            graphs = trees.rows(self.graphs, problem) if self._has_many_graphs else None
            costs = trees.rows(self.costs, problem)
            return draw_rows(SampleBlock(graphs, costs, temperature, stream, first))

        shape: Any = {"block": block, "most_rows": most_rows, "mesh": self.job.all_devices}
        return blocks.batches(self.job, "gflownet", call, series.samples, self.request, **shape)

    def _shape(self, lanes: int) -> tuple[int, int]:
        """Returns the samples in a block, and the most blocks for each device in a call."""
        mesh, counts, in_bands = self.job.all_devices, self.series.samples, self._in_bands
        is_long = counts.min() >= _FEWEST_LONG_BLOCKS * _LONG_BLOCK
        if self.policy.config.policy == "stepwise":
            lanes = max(1, lanes // _STEPWISE_COST)
        elif sharding.is_cpu(mesh) and is_long and not in_bands and not self.block:
            return _LONG_BLOCK, 1
        each_device = math.ceil(counts.sum() / mesh.size)
        wanted = max(min(int(counts.max()), each_device), FEWEST_SAMPLES // len(counts))
        block = self.block or min(buckets.power_of_two(wanted), lanes)
        if self.method is with_resampling and sharding.is_cpu(mesh):
            return block, 1  # so that each core has a call
        ops = cutting.OPS if in_bands else self.costs.runtime.shape[1]
        return block, max(1, lanes // max(block, ops**2 // _PAIRS_PER_LANE))

    @property
    def _has_many_graphs(self) -> bool:
        return np.ndim(self.graphs.num_ops) > 0

    @property
    def _in_bands(self) -> bool:
        return is_banded(self.policy, self.job)

    def _binder(self, block: int) -> Callable[[SampleBlock], Call | Loop]:
        policy, job, seed = self.policy, self.job, self.request.seed
        if self._in_bands:
            return banded.Rollouts(policy, job, seed, block, self.method is with_resampling).bind
        graph = None if self._has_many_graphs else self.graphs
        bind = functools.partial(
            _draw.bind,
            policy,
            graph,
            np.uint32(seed),
            Refinement(*map(np.int32, self.refinement)),
            job.own_reward,
            method=self.method,
            block=block,
            mesh=job.all_devices,
        )
        return lambda rows: bind(rows).tuned(job.is_small)


def is_banded(policy: Policy, job: Job) -> bool:
    """Whether `policy` sees the graph through a band."""
    return policy.config.policy == "cached" and job.graph.num_ops > policy.whole_ops


def shape_for(policy: Policy, job: Job) -> tuple[int, int]:
    """Returns the padded ops and devices. A caller's own policy was written for no padding."""
    ops, devices = job.graph.num_ops, len(job.machine.speeds)
    if isinstance(policy, OwnPolicy):
        return ops, devices
    return op_bucket(policy.config, ops), buckets.device_bucket(devices)


def problem_for(policy: Policy, job: Job, is_whole: bool = False) -> Problem:
    """Returns the job's problem as `policy` wants it. `is_whole` asks for all that bands spare."""
    ops, devices = shape_for(policy, job)
    if is_whole and ops > WHOLE_OPS:  # a whole large graph is dear enough to earn a closer fit
        ops = min(ops, buckets.round_up(job.graph.num_ops, WHOLE_OPS // 2))
    elif (ops, devices) == job.problem.shape:
        return job.problem
    return padding.pad(job.graph, job.machine, ops=ops, devices=devices, related=True)


def check_fits(policy: Policy, job: Job) -> None:
    """Refuses a job that a `stepwise` policy cannot serve."""
    config = policy.config
    if config.policy == "stepwise" and (
        len(job.machine.speeds) > config.num_devices or job.graph.num_ops > STEPWISE_MAX_OPS
    ):
        raise InputError(
            f"{job.checkpoint or 'policy'}: this stepwise policy serves at most "
            f"{config.num_devices} devices and {STEPWISE_MAX_OPS} ops"
        )


def as_float32(temperatures: Sequence[float]) -> Float[np.ndarray, "count"]:
    """Returns a caller's temperatures, clipped so that none becomes 0 or infinite."""
    return np.clip(temperatures, 1 / _EXTREME, _EXTREME).astype(np.float32)


@Kernel
def _draw(
    policy: Policy,
    graph: PaddedGraph | None,
    seed: Int[Array, ""],
    refinement: Refinement,
    own_reward: OwnReward | None,
    rows: SampleBlock,
    *,
    method: Callable[[Undrawn], DrawnBlock],
    block: int,
    mesh: Mesh,
) -> DrawnBlock:
    """Draws a block for each row, of `graph` or else of the row's own."""

    def draw_row(shared: tuple, row: SampleBlock) -> DrawnBlock:
        policy, graph, seed, *goal = shared
        problem, key = Problem(row.graph or graph, row.costs), jax.random.key(seed)
        (spare_key,) = row._replace(first=jnp.int32(_SPARE_SAMPLE)).sample_keys(key, 1)
        keys = row.sample_keys(key, block)
        return method(Undrawn(policy, problem, row.temperature, keys, spare_key, *goal))

    return sharding.map_rows(draw_row, (policy, graph, seed, refinement, own_reward), rows, mesh)
