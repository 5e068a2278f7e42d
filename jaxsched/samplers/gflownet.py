"""Samples from a trained policy."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxsched.env import padding
from jaxsched.env.tensors import Costs, PaddedGraph, Plan, Problem
from jaxsched.models import rollout
from jaxsched.models.policy import Policy, op_bucket
from jaxsched.runtime import batching, buckets, sharding, trees
from jaxsched.runtime.kernels import Call, Kernel, Loop
from jaxsched.samplers import blocks
from jaxsched.samplers.bands import banded, cutting
from jaxsched.samplers.blocks import SampleBlock
from jaxsched.samplers.interface import Job, Pool, Request
from jaxsched.samplers.tuning import SAMPLING
from jaxsched.utils.errors import InputError

_RESAMPLED_TOGETHER = 128  # samples, whatever the devices, since the result depends on it
_SAMPLES_PER_TEMPERATURE = 256
_FEWEST_SAMPLES = 32  # smaller requests share this size's compilation
_PAIRS_PER_LANE = 2**14  # encoding this many pairs of ops takes about one schedule's memory
_STEPWISE_COST = 8  # in lanes: each of its schedules carries a whole encoder
STEPWISE_MAX_OPS = 512
_EXTREME = 1e30  # a temperature whose reciprocal float32 still holds


class Sampling(NamedTuple):
    """Batches of samples at any scale, with the scale and the devices to try first."""

    batcher: batching.Batcher
    lanes: int
    mesh: Mesh

    def run(self) -> Pool:
        """Returns the finalists of all calls."""
        return trees.concatenate(batching.run(*self))


def sample(job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler`."""
    return sampling(job.policy, job, variants, request).run()


def sampling(
    policy: Policy, job: Job, variants: Costs, request: Request, resampled: bool = False
) -> Sampling:
    """Returns the work for each variant, through `env.resampling` if asked and if that pays."""
    check_fits(policy, job)
    ops = op_bucket(policy.config, job.graph.num_ops)
    resampled &= policy.config.policy == "cached" and ops > SAMPLING.resampled_above
    if ops != job.problem.shape[0]:  # the policy prefers another padding
        spare = (0, 0), (0, max(0, ops - job.problem.shape[0]))
        variants = variants._replace(runtime=np.pad(variants.runtime[:, :ops], spare))  # type: ignore[arg-type]
    batcher = functools.partial(_batches, policy, job, variants, request, resampled)
    return Sampling(
        batcher, banded.lanes(job) if is_banded(policy, job) else job.lanes, job.all_devices
    )


def is_banded(policy: Policy, job: Job) -> bool:
    """Whether `policy` sees the graph through a band."""
    return policy.config.policy == "cached" and job.graph.num_ops > policy.whole_ops


def _batches(
    policy: Policy, job: Job, variants: Costs, request: Request, resampled: bool, lanes: int
) -> batching.Batches:
    """Returns the work, at about `lanes` schedules at once on each device."""
    (total, ops), mesh = variants.runtime.shape, job.all_devices
    each_device = math.ceil(total * request.samples / (1 if resampled else mesh.size))
    wanted = buckets.power_of_two(max(min(request.samples, each_device), _FEWEST_SAMPLES // total))
    ladder, each_rung = _ladder(policy, job, request.samples, resampled)
    seen = cutting.OPS if is_banded(policy, job) else ops
    block, most_rows = batch_shape(policy, seen, min(wanted, each_rung), lanes)
    rollouts = banded.Rollouts if is_banded(policy, job) else _WholeRollouts
    draw_rows = rollouts(policy, job, request.seed, block, resampled).bind

    def call(variant: Int[np.ndarray, "rows"], first: Int[np.ndarray, "rows"]) -> Call | Loop:
        temperature = ladder[(variant + first // each_rung) % len(ladder)]
        numbers: tuple[Any, ...] = temperature, variant, first
        return draw_rows(SampleBlock(None, trees.rows(variants, variant), *numbers))

    if resampled and sharding.is_cpu(mesh):
        most_rows = 1  # so that each core has a call
    return blocks.batches(
        job, "gflownet", call, total, request, block=block, most_rows=most_rows, mesh=mesh
    )


class _WholeRollouts:
    """A policy's rollouts of a job that it sees whole, in blocks of that many samples."""

    def __init__(self, policy: Policy, job: Job, seed: int, block: int, resampled: bool) -> None:
        ops = op_bucket(policy.config, job.graph.num_ops)
        is_usual = ops == job.problem.shape[0]
        graph = (job.problem if is_usual else padding.pad(job.graph, job.machine, ops=ops)).graph
        self._shared, self._is_small = (policy, graph, np.uint32(seed)), job.is_small
        self._static = {"block": block, "mesh": job.all_devices, "resampled": resampled}

    def bind(self, rows: SampleBlock) -> Call:
        return draw.bind(*self._shared, rows, **self._static).compiled_lightly(self._is_small)


def batch_shape(policy: Policy, ops: int, samples: int, lanes: int) -> tuple[int, int]:
    """Returns the samples in a block, up to `samples`, and the blocks that then fit in `lanes`."""
    if policy.config.policy == "stepwise":
        lanes = max(1, lanes // _STEPWISE_COST)
    block = min(samples, lanes)
    return block, max(1, lanes // max(block, ops**2 // _PAIRS_PER_LANE))


@Kernel
def draw(
    policy: Policy,
    graph: PaddedGraph | None,
    seed: Int[Array, ""],
    rows: SampleBlock,
    *,
    block: int,
    mesh: Mesh,
    resampled: bool = False,
) -> blocks.Drawn:
    """Draws a block for each row, of `graph` or else of the row's own."""

    def draw_row(shared: tuple[Policy, PaddedGraph, Array], row: SampleBlock) -> tuple[Plan, Array]:
        policy, graph, seed = shared
        keys = row.sample_keys(jax.random.key(seed), block)
        inputs = policy, Problem(row.graph or graph, row.costs), row.temperature, keys
        if resampled:
            return rollout.draw_resampled(*inputs)
        drawn = rollout.draw(*inputs)
        return Plan(drawn.op, drawn.device), drawn.makespan

    return blocks.flatten(sharding.map_rows(draw_row, (policy, graph, seed), rows, mesh))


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
    """Returns a caller's temperatures for `draw`, clipped so that none becomes 0 or infinite."""
    return np.clip(temperatures, 1 / _EXTREME, _EXTREME).astype(np.float32)


def _ladder(
    policy: Policy, job: Job, samples: int, resampled: bool
) -> tuple[Float[np.ndarray, "rungs"], int]:
    """Returns the temperatures, and how many samples each gets in its turn."""
    sharpness, each = np.array(SAMPLING.sharpness_per_op), _SAMPLES_PER_TEMPERATURE
    if resampled:
        sharpness, each = sharpness / SAMPLING.resampled_warmth, _RESAMPLED_TOGETHER
    if job.temperature is not None:
        return as_float32([job.temperature]), each
    if is_banded(policy, job) and not resampled:  # even a few samples try two temperatures
        half = buckets.power_of_two(max(samples, _FEWEST_SAMPLES)) // 2
        sharpness, each = np.array(SAMPLING.banded_sharpness_per_op), min(each, half)
    # A mean runtime lowers the speedup by ops / makespan**2.
    return (1 / (max(job.bound, 1.0) ** 2 * sharpness)).astype(np.float32), each
