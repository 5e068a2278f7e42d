"""The default: the policy and the cheap heuristics, then local search from the best of them."""

import concurrent.futures
import itertools
import math
from collections.abc import Iterator

import jax
import numpy as np

from jaxsched.gflownet.padded.tensors import Costs, Plan
from jaxsched.pipelines import on_graphs
from jaxsched.problem import constraints
from jaxsched.problem.constraints import DEAD_END
from jaxsched.runtime import batching, host, kernels, sharding, trees
from jaxsched.solvers import drawing, gflownet, pools, simulation
from jaxsched.solvers.active.chains import WHOLE_OPS, ActiveSearch
from jaxsched.solvers.bands import banded
from jaxsched.solvers.gflownet import Sampling
from jaxsched.solvers.heuristics import cautious, heft, list_scheduling, noisy_list, pipelined
from jaxsched.solvers.interface import Job, Pool, Request, Stopped, once_per_job
from jaxsched.solvers.local_search import annealing, effort, lifetimes, methods
from jaxsched.solvers.time_limit import TimeLimit
from jaxsched.solvers.tuning import SAMPLING

# Each of many variants has too few samples to be near its best, so local search follows.
_SAMPLES_PER_PASS, _MOST_PASSES = 2, 8
_ENCODED_VARIANTS, _SHARED_OF_EACH = 4, 8
_LONG_PIPELINE_OPS = 1024  # past this, the planner's greedy rule replaces the policy
_MOST_PATIENT_CELLS = 2**27  # ops x ops x devices, with which patient list scheduling grows
_SAMPLING_CORES = 2  # that the usual number of samples keeps busy on a CPU
_CLEARLY_SLOWER = 1 + 1e-5
_TIED_STARTS = 8  # of the best, which may differ in memory

# Rough costs in the unit of `TimeLimit`, on a CPU.
_HEURISTIC_COST, _PASS_COST, _CANDIDATE_COST = 1, 0.3, 0.02
_BAND_COST = 5  # at the least, of the policy on a large graph
_PATIENT_COST_PER_OP = 0.005
_PEAK_COST = 0.03  # of checking one schedule's live tensors against the limit


def sample(job: Job, variants: Costs, request: Request) -> Pool:
    """Implements `Sampler`."""
    if len(variants.runtime) > 1:
        return _for_variants(job, variants, request)
    limit, starts, improved = TimeLimit(job.time_limit), list[Pool](), list[Pool]()
    try:
        # Hosts must agree on which stages run, and their clocks do not.
        shared = limit if jax.process_count() == 1 else TimeLimit(None)
        # 1. List scheduling, HEFT and a cautious schedule. Ctrl-C keeps what each has yielded.
        for pool in _heuristics(job, request, shared):
            starts.append(pool)
        # 2. The policy's samples.
        for pool in _samples(job, trees.concatenate(starts), request, shared):
            starts.append(pool)
        # 3. Local search from the best of those, and then for fewer hand-offs or less memory.
        for pool in _improvements(job, trees.concatenate(starts), request, limit):
            improved = [pool]
    except KeyboardInterrupt:
        if not starts:
            raise
        raise Stopped(trees.concatenate(starts + improved)) from None
    if job.time_limit is not None:
        improved = _as_first_host_has(improved or [pools.best(job, trees.concatenate(starts), 1)])
    return trees.concatenate(starts + improved)


def _heuristics(job: Job, request: Request, limit: TimeLimit) -> Iterator[Pool]:
    """Yields the schedules of the heuristics, the cheapest first."""
    with limit.setting_unit():
        listed = list_scheduling.nominal(job)
    yield listed
    for heuristic in (cautious, heft):
        # It is worth overrunning the limit for a schedule that fits in memory.
        is_needed = heuristic is cautious and listed.makespan[0] >= DEAD_END
        if is_needed or limit.allows(_HEURISTIC_COST, SAMPLING.starts_share):
            yield heuristic.sample(job, job.nominal, request)
    if not limit.allows(_PASS_COST):
        return
    pipeline = _pipeline(job)
    for pool in pipelined.hand_made_orders(job, pipeline) if pipeline else []:
        yield pool
        if not limit.allows(_HEURISTIC_COST):
            return
    if pipeline and _is_long_pipeline(job) and limit.allows(_HEURISTIC_COST, SAMPLING.starts_share):
        yield from pipelined.evolved(job, pipeline, request, limit.deadline(SAMPLING.starts_share))


def _samples(job: Job, pool: Pool, request: Request, limit: TimeLimit) -> Iterator[Pool]:
    """Yields the device's samples, and then what the host has made of `pool` meanwhile."""
    if not limit.allows(_PASS_COST):
        return
    samplings = [] if _is_long_pipeline(job) else _samplings(job, request, limit)
    learner = (
        ActiveSearch(job, request) if samplings and _has_idle_accelerator(job, limit) else None
    )
    with limit.paused():
        _compile(job, pool, samplings)
        if learner:
            learner.compile()
    deadline = limit.deadline(SAMPLING.starts_share)
    drawn = itertools.chain(*(batching.stream(*sampling, deadline) for sampling in samplings))
    if not samplings or not (cores := _spare_cores(job, deadline)):
        yield from drawn
        return
    with effort.early(job, pool, request, cores, deadline) as chains:
        yield from drawn
        if learner:
            learner.run(deadline)
            yield from learner.found
        if deadline == math.inf:
            chains.finish()
    yield chains.found()


def _has_idle_accelerator(job: Job, limit: TimeLimit) -> bool:
    """Whether active search would take nothing from local search, which on a CPU gains more."""
    is_timed = limit.deadline() < math.inf
    return is_timed and not sharding.is_cpu(job.all_devices) and job.graph.num_ops <= WHOLE_OPS


def _spare_cores(job: Job, deadline: float) -> int:
    """Returns the cores for local search while the device samples."""
    if not sharding.is_cpu(job.all_devices):
        return max(host.cores() - 1, 1)  # one feeds the device
    if deadline == math.inf:
        return 0  # a fixed effort must not depend on the cores, of which there may be none to spare
    return max(host.cores() - (1 if methods.is_shop(job) else _SAMPLING_CORES), 0)


@once_per_job
def _pipeline(job: Job) -> on_graphs.Pipeline | None:
    return on_graphs.recognise(job.graph, job.machine)


def _is_long_pipeline(job: Job) -> bool:
    return job.graph.num_ops > _LONG_PIPELINE_OPS and _pipeline(job) is not None


def _samplings(job: Job, request: Request, limit: TimeLimit) -> list[Sampling]:
    """Returns the batches of samples that there may be time for."""
    (ops, devices), samplings = job.problem.shape, []
    is_long, is_banded = ops > SAMPLING.resampled_above, drawing.is_banded(job.policy, job)
    samples = math.ceil(
        request.samples * (SAMPLING.resampled_share if is_long else SAMPLING.drawn_share)
    )
    if not sharding.is_cpu(job.all_devices):
        lanes = banded.lanes(job) if is_banded else job.lanes
        samples = max(
            samples, min(SAMPLING.accelerator_factor * samples, lanes * job.all_devices.size)
        )
    elif job.time_limit is not None and methods.is_shop(job):
        samples = min(samples, math.ceil(SAMPLING.shop_samples_per_second * job.time_limit))
    if not is_banded or limit.allows(_BAND_COST, SAMPLING.starts_share):
        asked = request._replace(samples=samples)
        samplings.append(gflownet.sampling(job.policy, job, job.nominal, asked, resampled=True))
    is_affordable = limit.allows(_PATIENT_COST_PER_OP * ops, SAMPLING.starts_share)
    if job.frees_memory and is_affordable and ops * ops * devices <= _MOST_PATIENT_CELLS:
        samplings.append(Sampling(noisy_list.patient(job, request.seed), job.lanes, job.mesh))
    return samplings


def _improvements(job: Job, pool: Pool, request: Request, limit: TimeLimit) -> Iterator[Pool]:
    """Yields all that local search has found, again and again."""
    if not limit.allows(_PASS_COST):
        return
    counts_tensors = job.is_beyond_masks
    # The candidates have yet to be named, and timed in float64.
    candidates = min(len(pool.source), request.keep or math.inf)
    deadline = limit.deadline() - (_PASS_COST + _CANDIDATE_COST * candidates) * limit.unit
    deadline -= _PEAK_COST * len(pool.source) * limit.unit * counts_tensors
    is_tidied = _has_choice(job) or job.machine.lifetimes
    reserve = SAMPLING.tidying_share * (job.time_limit or 0) * is_tidied
    search = lifetimes.improve if counts_tensors else effort.improve
    found = trees.rows(pool, slice(0))
    for found in search(job, pool, request, deadline - reserve):
        yield found
    if is_tidied and limit.allows(_PASS_COST):
        tidier = _tidied(job, found, pool, request, deadline)
        # It replaces the best so far, which rounding might otherwise rank first.
        is_slower = found.makespan > tidier.makespan.max() * _CLEARLY_SLOWER
        yield trees.concatenate([trees.rows(found, is_slower), tidier])


def _tidied(job: Job, found: Pool, starts: Pool, request: Request, deadline: float) -> Pool:
    """Returns schedules as fast as the best, with less memory or else with fewer hand-offs."""
    pool = trees.concatenate([found, pools.best(job, starts, _TIED_STARTS)])
    if job.is_beyond_masks:
        pool = pools.penalised(job, pool)
    elif job.machine.lifetimes:
        return lifetimes.lower_peak(job, pool, request, deadline)
    if not _has_choice(job) or pool.makespan.min() >= DEAD_END:
        return pools.best(job, pool, 1)
    return effort.remove_hand_offs(job, pool, request, deadline)


def _has_choice(job: Job) -> bool:
    """Whether there may be hand-offs that cost nothing in the model, and can be avoided."""
    is_movable = (constraints.homes(job.graph, job.machine) < 0).any()
    return bool(is_movable and len(job.graph.edges) and not job.machine.overhead)


def _for_variants(job: Job, variants: Costs, request: Request) -> Pool:
    draw = _shared_samples if drawing.is_banded(job.policy, job) else gflownet.sample
    pool = trees.concatenate([one(job, variants, request) for one in (draw, cautious.sample)])
    starts = pools.best_per_variant(job, pool, 1)
    passes = int(np.clip(request.samples // _SAMPLES_PER_PASS, 1, _MOST_PASSES))
    return trees.concatenate([pool, effort.refine(job, variants, starts, passes, request.seed)])


def _shared_samples(job: Job, variants: Costs, request: Request) -> Pool:
    """Samples under a few variants, from the cheapest links to the dearest, for all to choose from.

    In bands, encoding a variant costs far more than sampling under it.
    """
    count, links = len(variants.runtime), variants.latency + variants.time_per_size
    by_links = np.argsort(np.sum(links, axis=(1, 2)))
    some = by_links[np.unique(np.linspace(0, count - 1, _ENCODED_VARIANTS).round().astype(int))]
    asked = request._replace(samples=request.samples * count // len(some), keep=_SHARED_OF_EACH)
    drawn = gflownet.sample(job, trees.rows(variants, some), asked)
    drawn = pools.best_per_variant(job, drawn, _SHARED_OF_EACH)
    makespans = simulation.cross_makespans(job, drawn.plans, variants)
    makespans = np.where(drawn.makespan[:, None] < DEAD_END, makespans, drawn.makespan[:, None])
    best = np.argsort(makespans, axis=0, kind="stable")[: request.keep]
    variant = np.broadcast_to(np.arange(count), best.shape).ravel()
    return trees.rows(drawn, best.ravel())._replace(
        variant=variant, makespan=makespans[best.ravel(), variant]
    )


def _compile(job: Job, start: Pool, samplings: list[Sampling]) -> None:
    """Compiles the device's kernels and the host's side by side."""
    counts_tensors = job.machine.lifetimes or job.is_beyond_masks
    if _has_choice(job) or counts_tensors:
        annealing.compile_ahead(counts_tensors)
    thread = concurrent.futures.ThreadPoolExecutor(1)
    searches = [thread.submit(effort.prepare, job, start, _has_choice(job))]
    if counts_tensors:
        searches.append(thread.submit(lifetimes.prepare, job, start))
    thread.shutdown(wait=False)
    kernels.compile_together([one.batcher(one.lanes).first_call() for one in samplings])
    for search in searches:
        search.result()


def _as_first_host_has(found: list[Pool]) -> list[Pool]:
    """Hosts stop at different points, and must go on with the same schedule."""
    if jax.process_count() == 1:
        return found
    from jax.experimental import multihost_utils

    last = trees.rows(found[-1], [-1])
    plans, makespan = multihost_utils.broadcast_one_to_all((last.plans, last.makespan))
    return [Pool.of("refined", Plan(*map(np.asarray, plans)), np.asarray(makespan))]  # type: ignore[arg-type]
