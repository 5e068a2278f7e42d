"""The default: the policy and the cheap heuristics, then local search from the best of them."""

import numpy as np

from jaxsched.core import batching
from jaxsched.core.padding import Costs
from jaxsched.core.simulator import Plan
from jaxsched.samplers import gflownet, heft, list_scheduling, pools, refined
from jaxsched.samplers.interface import Job, Pool, Sampler

_CHAINS = 32
_SAMPLES_PER_ROUND = 100
_MIN_ROUNDS = 6


def sample(
    job: Job, variants: Costs, count: int, seed: int, start: Sampler = gflownet.sample
) -> Pool:
    """Implements `Sampler`. Half of the samples' time goes to local search instead."""
    total = len(variants.runtime)
    parts = [start(job, variants, -(-count // 2) if total == 1 else count, seed)]
    if total == 1:
        cheap = (method(job, variants, 1, seed) for method in (list_scheduling.sample, heft.sample))
        parts = [*cheap, *parts]
    pool = batching.concatenate([*parts, _one_device(job, variants)])
    starts = pools.best_per_variant(job, pool, max(1, _CHAINS // total))
    rounds = max(count // _SAMPLES_PER_ROUND, 1 if total == 1 else _MIN_ROUNDS)
    return batching.concatenate([pool, refined.refine(job, variants, starts, rounds, seed)])


def _one_device(job: Job, variants: Costs) -> Pool:
    """Where transfers are dear enough, nothing beats the fastest device alone."""
    total, ops = variants.runtime.shape
    slowness = np.asarray(variants.slowness)[:, : len(job.machine.speeds)]
    steps = np.tile(np.arange(ops, dtype=np.int32), (total, 1))
    device = (steps < job.graph.num_ops) * slowness.argmin(axis=1)[:, None].astype(np.int32)
    makespan = np.sum(variants.runtime, axis=1) * slowness.min(axis=1)
    return Pool.of("one_device", Plan(steps, device), makespan, np.arange(total))  # type: ignore[arg-type]
