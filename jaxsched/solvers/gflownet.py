"""Samples from a trained policy, at temperatures that suit the graph or after learning it."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from jaxsched.gflownet.padded.tensors import Costs
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.runtime import batching, buckets, kernels, trees
from jaxsched.solvers import blocks, consistency, drawing, pools
from jaxsched.solvers.active import chains
from jaxsched.solvers.drawing import FEWEST_SAMPLES, Draws, Refinement, SampleSeries
from jaxsched.solvers.interface import Job, Pool, Request, Stopped
from jaxsched.solvers.time_limit import TimeLimit
from jaxsched.solvers.tuning import SAMPLING
from jaxsched.utils.errors import InputError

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
    """Implements `Sampler`. Only under the caller's own costs does it learn or correct."""
    if len(variants.runtime) > 1 or not (job.corrections or job.active_search or job.time_limit):
        return sampling(job.policy, job, variants, request).run()
    return _corrected(job, request) if job.corrections else _learned(job, request)


def _corrected(job: Job, request: Request) -> Pool:
    if job.temperature is None or job.time_limit:
        raise InputError("corrections need the temperature of R/Z, and take no time_limit")
    refinement = Refinement(job.active_search, job.corrections)
    policy = consistency.seeing_whole(job.policy, refinement)
    drawing.check_fits(policy, job)
    consistency.check_refinable(policy, job, refinement)
    problem = drawing.problem_for(policy, job)
    series = _series(
        _Ladder(drawing.as_float32([job.temperature]), request.samples), 1, request.samples
    )
    work = Draws(policy, job, problem.graph, trees.stack([problem.costs]), series, request)
    return _as_sampling(consistency.refined(work, refinement)).run()


def _learned(job: Job, request: Request) -> Pool:
    """Draws from the policy as it is, and then from what active search makes of it."""
    # In a time limit, a larger graph gets so few steps that more of the plain samples do better.
    can_learn = job.active_search or job.graph.num_ops <= chains.WHOLE_OPS
    if job.time_limit and jax.process_count() > 1:
        raise InputError("the hosts' clocks differ, so give active_search in place of a time_limit")
    limit, found = TimeLimit(job.time_limit), list[Pool]()
    plain = sampling(job.policy, job, job.nominal, request, resampled=True)
    search = chains.ActiveSearch(job, request) if can_learn else None
    try:
        with limit.paused():
            kernels.compile_together([plain.batcher(plain.lanes).first_call()])
            if search:
                search.compile()
        found += batching.stream(*plain, limit.deadline(SAMPLING.plain_share if search else 1))
        if search:
            search.run(limit.deadline())
        else:
            for pool in _more_draws(job, request, limit):
                found = [pools.best(job, trees.concatenate([*found, pool]), request.keep or 1)]
    except KeyboardInterrupt:
        found += search.found if search else []
        raise Stopped(trees.concatenate(found)) if found else KeyboardInterrupt from None
    found += search.found if search else []
    if not found:  # a limit too short for any sample is overrun
        few = request._replace(samples=FEWEST_SAMPLES)
        return sampling(job.policy, job, job.nominal, few).run()
    return trees.concatenate(found)


def _more_draws(job: Job, request: Request, limit: TimeLimit) -> Iterator[Pool]:
    """Yields samples under ever new seeds, for as long as they end in time."""
    for seed in iter(functools.partial(np.random.default_rng(request.seed).integers, 2**32), None):
        asked = request._replace(seed=int(seed))
        found = list(
            batching.stream(
                *sampling(job.policy, job, job.nominal, asked, resampled=True), limit.deadline()
            )
        )
        yield from found
        if not found:
            return


def sampling(
    policy: Policy, job: Job, variants: Costs, request: Request, resampled: bool = False
) -> Sampling:
    """Returns the work for each variant, through `resampling` if asked and if that pays."""
    drawing.check_fits(policy, job)
    problem = drawing.problem_for(policy, job)
    graph, ops = problem.graph, problem.shape[0]
    resampled &= policy.config.policy == "cached" and ops > SAMPLING.resampled_above
    variants = _resized(variants, *problem.shape)
    if job.is_small:
        graph = graph._replace(layout=graph.layout.plain())
    total = len(variants.runtime)
    series = _series(_ladder(policy, job, request.samples, resampled), total, request.samples)
    work = Draws(policy, job, graph, variants, series, request)
    if resampled:
        together = buckets.power_of_two(max(request.samples, FEWEST_SAMPLES // total))
        block = min(together, _RESAMPLED_TOGETHER, work.lanes)
        work = work._replace(method=drawing.with_resampling, block=block)
    return _as_sampling(work)


def _as_sampling(work: Draws) -> Sampling:
    def batcher(lanes: int) -> batching.Batches:
        return blocks.as_pools(work.job, work.batches(lanes), work.series.problem)

    return Sampling(batcher, work.lanes, work.job.all_devices)


def _resized(variants: Costs, ops: int, devices: int) -> Costs:
    """Returns stacked costs under a policy's own padding, which has no more devices."""
    spare = (0, 0), (0, max(0, ops - variants.runtime.shape[1]))
    return variants._replace(
        runtime=np.pad(variants.runtime[:, :ops], spare),  # type: ignore[arg-type]
        slowness=variants.slowness[:, :devices],
        latency=variants.latency[:, :devices, :devices],
        time_per_size=variants.time_per_size[:, :devices, :devices],
    )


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
