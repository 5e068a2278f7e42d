"""Samples from a trained policy, at temperatures that suit the graph."""

from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from jaxsched.gflownet.padded import padding
from jaxsched.gflownet.padded.tensors import Costs
from jaxsched.gflownet.policies.policy import Policy, op_bucket
from jaxsched.runtime import batching, buckets, trees
from jaxsched.solvers import blocks, drawing
from jaxsched.solvers.drawing import FEWEST_SAMPLES, Draws, SampleSeries
from jaxsched.solvers.interface import Job, Pool, Request
from jaxsched.solvers.tuning import SAMPLING

_RESAMPLED_TOGETHER = 128  # samples, whatever the devices, since the result depends on it
_SAMPLES_PER_TEMPERATURE = 256


class Sampling(NamedTuple):
    """Batches of samples at any scale, with the scale and the devices to try first."""

    batcher: batching.Batcher
    lanes: int
    mesh: Mesh

    def run(self) -> Pool:
        """Returns the finalists of all calls."""
        return trees.concatenate(batching.run(*self))


class _Ladder(NamedTuple):
    """Temperatures that take turns."""

    temperatures: Float[np.ndarray, "rungs"]
    turn: int  # samples


def sample(job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler`."""
    return sampling(job.policy, job, variants, request).run()


def sampling(
    policy: Policy, job: Job, variants: Costs, request: Request, resampled: bool = False
) -> Sampling:
    """Returns the work for each variant, through `resampling` if asked and if that pays."""
    drawing.check_fits(policy, job)
    ops, graph = op_bucket(policy.config, job.graph.num_ops), job.problem.graph
    resampled &= policy.config.policy == "cached" and ops > SAMPLING.resampled_above
    if ops != job.problem.shape[0]:  # the policy prefers another padding
        spare = (0, 0), (0, max(0, ops - job.problem.shape[0]))
        variants = variants._replace(runtime=np.pad(variants.runtime[:, :ops], spare))  # type: ignore[arg-type]
        graph = padding.pad(job.graph, job.machine, ops=ops).graph
    if job.is_small:
        graph = graph._replace(layout=graph.layout.plain())
    total = len(variants.runtime)
    series = _series(_ladder(policy, job, request.samples, resampled), total, request.samples)
    work = Draws(policy, job, graph, variants, series, request)
    if resampled:
        together = buckets.power_of_two(max(request.samples, FEWEST_SAMPLES // total))
        block = min(together, _RESAMPLED_TOGETHER, work.lanes)
        work = work._replace(method=drawing.with_resampling, block=block)

    def batcher(lanes: int) -> batching.Batches:
        return blocks.as_pools(job, work.batches(lanes), series.problem)

    return Sampling(batcher, work.lanes, job.all_devices)


def _series(ladder: _Ladder, variants: int, samples: int) -> SampleSeries:
    """Deals each variant's samples out among the rungs. Each variant starts on another."""
    rungs = len(ladder.temperatures)
    laps, rest = divmod(samples, rungs * ladder.turn)
    counts = laps * ladder.turn + np.clip(rest - ladder.turn * np.arange(rungs), 0, ladder.turn)
    variant, turn = np.mgrid[:variants, : np.count_nonzero(counts)].astype(np.int32).reshape(2, -1)
    temperature = ladder.temperatures[(variant + turn) % rungs]
    return SampleSeries(variant, temperature, variant * np.int32(rungs) + turn, counts[turn])


def _ladder(policy: Policy, job: Job, samples: int, resampled: bool) -> _Ladder:
    sharpness, turn = np.array(SAMPLING.sharpness_per_op), _SAMPLES_PER_TEMPERATURE
    if resampled:
        sharpness, turn = sharpness / SAMPLING.resampled_warmth, _RESAMPLED_TOGETHER
    if job.temperature is not None:
        return _Ladder(drawing.as_float32([job.temperature]), turn)
    if drawing.is_banded(policy, job) and not resampled:  # even a few samples try two temperatures
        half = buckets.power_of_two(max(samples, FEWEST_SAMPLES)) // 2
        sharpness, turn = np.array(SAMPLING.banded_sharpness_per_op), min(turn, half)
    # A mean runtime lowers the speedup by ops / makespan**2.
    return _Ladder((1 / (max(job.bound, 1.0) ** 2 * sharpness)).astype(np.float32), turn)
