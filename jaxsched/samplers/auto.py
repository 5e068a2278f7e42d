"""The default: the policy and the cheap heuristics, then local search from the best of them."""

import math
import time

import jax
import numpy as np

from jaxsched.env.tensors import Costs, Plan
from jaxsched.pipelines import on_graphs
from jaxsched.problem import constraints
from jaxsched.runtime import kernels, trees
from jaxsched.samplers import gflownet, pools
from jaxsched.samplers.heuristics import cautious, heft, list_scheduling, pipelined, priorities
from jaxsched.samplers.interface import Job, Pool, Request, Stopped
from jaxsched.samplers.local_search import effort, refining

_SHORT_SHARE, _LONG_SHARE = 0.5, 0.25  # of `samples` to draw; resampling makes up for fewer
# Each of many variants has too few samples to be near its best, so local search follows.
_SAMPLES_PER_PASS, _MOST_PASSES = 2, 8
_RESERVE = 0.05  # of a time limit, for removing hand-offs
# On longer pipelines the planner's greedy rule replaces the policy, with this share of a limit.
_LONG_PIPELINE_OPS, _GREEDY_SHARE = 1024, 0.6
_CLEARLY_SLOWER = 1 + 1e-5


def sample(job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler`."""
    if len(variants.runtime) > 1:
        return _for_variants(job, variants, request)
    is_long = job.problem.shape[0] > gflownet.RESAMPLED_ABOVE
    drawing = Request(
        samples=math.ceil(request.samples * (_LONG_SHARE if is_long else _SHORT_SHARE)),
        seed=request.seed,
        keep=request.keep,
    )
    pipeline = on_graphs.recognise(job.graph, job.machine)
    is_long_pipeline = pipeline is not None and job.graph.num_ops > _LONG_PIPELINE_OPS
    _compile(job, drawing, samples=not is_long_pipeline)
    began = time.monotonic()
    methods = [list_scheduling.sample, heft.sample, gflownet.resample, cautious.sample]
    if is_long_pipeline:
        methods.remove(gflownet.resample)
    elif job.frees_memory:
        methods.append(list_scheduling.sample_patient)
    parts = [method(job, variants, drawing) for method in methods]
    if pipeline:
        until = began + _GREEDY_SHARE * (job.time_limit or math.inf)
        parts += pipelined.sample(job, pipeline, request, is_long_pipeline, until)
    pool = trees.concatenate(parts)
    if job.on_host is None:
        return pool
    deadline = began + (job.time_limit or math.inf)
    if job.time_limit is None:
        found = effort.improve(job, pool, request)
    else:
        reserve = _RESERVE * job.time_limit if _has_choice(job) else 0
        found = effort.improve_until(job, pool, request, deadline - reserve)
    if _has_choice(job):
        found = _with_fewer_hand_offs(job, pool, found, request, deadline)
    return trees.concatenate([pool, found if job.time_limit is None else _as_first_host_has(found)])


def _has_choice(job: Job) -> bool:
    """Whether there may be hand-offs that cost nothing in the model, and can be avoided."""
    is_movable = (constraints.homes(job.graph, job.machine) < 0).any()
    return bool(is_movable and len(job.graph.edges) and not job.machine.overhead)


def _with_fewer_hand_offs(
    job: Job, pool: Pool, found: Pool, request: Request, deadline: float
) -> Pool:
    """Replaces the best that was `found`, which rounding might otherwise rank first."""
    known = trees.concatenate([found, pool])
    try:
        sparser = effort.remove_hand_offs(job, known, request, deadline)
    except KeyboardInterrupt:
        raise Stopped(known) from None
    is_slower = found.makespan > sparser.makespan.max() * _CLEARLY_SLOWER
    return trees.concatenate([trees.rows(found, is_slower), sparser])


def _for_variants(job: Job, variants: Costs, request: Request) -> Pool:
    pool = trees.concatenate(
        [method(job, variants, request) for method in (gflownet.sample, cautious.sample)]
    )
    if job.on_host is None:
        return pool
    starts = pools.best_per_variant(job, pool, 1)
    passes = int(np.clip(request.samples // _SAMPLES_PER_PASS, 1, _MOST_PASSES))
    return trees.concatenate([pool, refining.refine(job, variants, starts, passes, request.seed)])


def _compile(job: Job, drawing: Request, samples: bool) -> None:
    """Compiles all kernels side by side, and before the clock starts."""
    shared, one = (job, job.structure, job.nominal), drawing._replace(samples=1)
    stages = []
    if samples:
        batcher = gflownet.batcher(job.policy, job, job.nominal, drawing, resampled=True)
        stages.append(batcher(job.lanes))
    if job.on_host is not None:
        blank = Plan(*np.zeros((2, 1, job.problem.shape[0]), np.int32))
        chain = refining.start_chains(job.nominal, Pool.of("", blank, np.zeros(1)))
        stages.append(refining.batches(job, chain, 0, 0))
    rules = [(list_scheduling.rule, one), (heft.rule, one)]
    if samples and job.frees_memory:
        patient = drawing._replace(samples=list_scheduling.PATIENT_SAMPLES)
        rules.append((list_scheduling.patient_rule, patient))
    stages += [priorities.batches(rule, "", *shared, request, job.lanes) for rule, request in rules]
    kernels.compile_together([stage.first_call() for stage in stages])


def _as_first_host_has(pool: Pool) -> Pool:
    """Hosts stop at different points, and must go on with the same schedule."""
    if jax.process_count() == 1:
        return pool
    from jax.experimental import multihost_utils

    last = trees.rows(pool, [-1])
    plans, makespan = multihost_utils.broadcast_one_to_all((last.plans, last.makespan))
    return Pool.of("refined", Plan(*map(np.asarray, plans)), np.asarray(makespan))  # type: ignore[arg-type]
