"""The default: the policy and the cheap heuristics, then local search from the best of them."""

import math
import time

import jax
import numpy as np

from jaxsched.runtime import kernels, trees
from jaxsched.env.tensors import Costs, Plan
from jaxsched.samplers.local_search import effort, refining
from jaxsched.samplers.heuristics import cautious, heft, list_scheduling, priorities
from jaxsched.samplers import gflownet, pools
from jaxsched.samplers.interface import Job, Pool, Request, Sampler

_SHORT_SHARE, _LONG_SHARE = 0.5, 0.25  # of `samples` to draw; resampling makes up for fewer
# Each of many variants has too few samples to be near its best, so local search follows.
_SAMPLES_PER_PASS, _MOST_PASSES = 2, 8


def sample(job: Job, variants: Costs, request: Request, start: Sampler | None = None) -> Pool:
    """Implements `Sampler`. `start` stands in for the policy."""
    if len(variants.runtime) > 1:
        return _for_variants(job, variants, request, start or gflownet.sample)
    is_long = job.problem.shape[0] > gflownet.RESAMPLED_ABOVE
    drawing = Request(
        samples=math.ceil(request.samples * (_LONG_SHARE if is_long else _SHORT_SHARE)),
        seed=request.seed,
        keep=request.keep,
    )
    _compile(job, drawing, with_policy=start is None)
    began = time.monotonic()
    methods = [list_scheduling.sample, heft.sample, start or gflownet.resample, cautious.sample]
    methods += [list_scheduling.sample_patient] * job.frees_memory
    pool = trees.concatenate([method(job, variants, drawing) for method in methods])
    if job.time_limit is None:
        return trees.concatenate([pool, effort.improve(job, pool, request)])
    found = effort.improve_until(job, pool, request, began + job.time_limit)
    return trees.concatenate([pool, _as_first_host_has(found)])


def _for_variants(job: Job, variants: Costs, request: Request, start: Sampler) -> Pool:
    pool = trees.concatenate(
        [method(job, variants, request) for method in (start, cautious.sample)]
    )
    starts = pools.best_per_variant(job, pool, 1)
    passes = int(np.clip(request.samples // _SAMPLES_PER_PASS, 1, _MOST_PASSES))
    return trees.concatenate([pool, refining.refine(job, variants, starts, passes, request.seed)])


def _compile(job: Job, drawing: Request, with_policy: bool) -> None:
    """Compiles all kernels side by side, and before the clock starts."""
    shared, one = (job, job.structure, job.nominal), drawing._replace(samples=1)
    blank = Plan(*np.zeros((2, 1, job.problem.shape[0]), np.int32))
    chain = refining.start_chains(job.nominal, Pool.of("", blank, np.zeros(1)))
    works = [
        refining.work(*job.for_local_search, chain, 0, 0, refining.most_chains(job)),
        priorities.work(list_scheduling.rule, "", *shared, one, job.lanes),
        priorities.work(heft.rule, "", *shared, one, job.lanes),
    ]
    if job.frees_memory:
        patient = drawing._replace(samples=list_scheduling.PATIENT_SAMPLES)
        works.append(priorities.work(list_scheduling.patient_rule, "", *shared, patient, job.lanes))
    if with_policy:
        cut = gflownet.cut(job.policy, job, job.nominal, drawing, resampled=True)
        works.insert(0, cut(job.lanes))
    kernels.compile_together([work.first_call() for work in works])


def _as_first_host_has(pool: Pool) -> Pool:
    """Hosts stop at different points, and must go on with the same schedule."""
    if jax.process_count() == 1:
        return pool
    from jax.experimental import multihost_utils

    last = trees.rows(pool, [-1])
    plans, makespan = multihost_utils.broadcast_one_to_all((last.plans, last.makespan))
    return Pool.of("refined", Plan(*map(np.asarray, plans)), np.asarray(makespan))  # type: ignore[arg-type]
