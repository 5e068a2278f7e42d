"""The default: the policy and the cheap heuristics, then local search from the best of them."""

import math

import numpy as np

from jaxsched.core import trees
from jaxsched.core.tensors import Costs, Plan
from jaxsched.samplers import gflownet, heft, list_scheduling, pools, refined
from jaxsched.samplers.interface import Job, Pool, Request, Sampler

_CHAINS = 32
_SAMPLES_PER_ROUND = 100  # so that local search takes about as long as half of the samples would
_MIN_ROUNDS = 6  # for many variants, each of which has too few samples to be near its best


def sample(job: Job, variants: Costs, request: Request, start: Sampler = gflownet.sample) -> Pool:
    """Implements `Sampler`. Half of the samples' time goes to local search instead."""
    total = len(variants.runtime)
    chains, samples = max(1, _CHAINS // total), request.samples
    drawing = Request(
        samples=math.ceil(samples / 2) if total == 1 else samples,
        seed=request.seed,
        keep=request.keep and max(request.keep, chains),
    )
    methods = (list_scheduling.sample, heft.sample, start) if total == 1 else (start,)
    parts = [method(job, variants, drawing) for method in methods]
    pool = trees.concatenate([*parts, _one_device(job, variants)])
    starts = pools.best_per_variant(job, pool, chains)
    rounds = max(samples // _SAMPLES_PER_ROUND, 1 if total == 1 else _MIN_ROUNDS)
    return trees.concatenate([pool, refined.refine(job, variants, starts, rounds, request.seed)])


def _one_device(job: Job, variants: Costs) -> Pool:
    """Where transfers are dear enough, nothing beats the fastest device alone."""
    total, ops = variants.runtime.shape
    slowness = np.asarray(variants.slowness)[:, : len(job.machine.speeds)]
    steps = np.tile(np.arange(ops, dtype=np.int32), (total, 1))
    device = (steps < job.graph.num_ops) * slowness.argmin(axis=1)[:, None].astype(np.int32)
    makespan = np.sum(variants.runtime, axis=1) * slowness.min(axis=1)
    return Pool.of("one_device", Plan(steps, device), makespan, np.arange(total))  # type: ignore[arg-type]
