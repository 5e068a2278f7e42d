"""What `auto` does without a policy: HEFT with noise on its ranks, and then local search."""

import numpy as np

from jaxsched import Graph, Hardware, Schedule
from jaxsched.problem.hardware import expand
from jaxsched.runtime import trees
from jaxsched.solvers import pools
from jaxsched.solvers.heuristics import cautious, heft, list_scheduling
from jaxsched.solvers.heuristics.draft import Draft
from jaxsched.solvers.interface import Job, Pool, Request
from jaxsched.solvers.local_search import effort

_KEPT = 100
# HEFT is slow, so a large graph gets only about as many draws as `auto` gives the policy.
_MOST_OPS_DRAWN, _FEWEST_DRAWS = 100_000, 256
_NOISES = 0.05, 2.0  # the range of `random_list`, in mean runtimes


def sample(graph: Graph, hardware: Hardware, samples: int, seed: int) -> list[Schedule]:
    """A sampler for `jaxsched.schedule`."""
    job, request = Job(graph, expand(hardware, None)), Request(samples, seed, _KEPT)
    parts = [method.sample(job, job.nominal, request) for method in (list_scheduling, cautious)]
    rng = np.random.default_rng(seed)
    draws = min(samples, max(_MOST_OPS_DRAWN // graph.num_ops, _FEWEST_DRAWS))
    drawn = [
        heft.complete(Draft(job, job.problem.costs), rng.gumbel(0, scale, graph.num_ops))
        for scale in (0, *np.geomspace(*_NOISES, num=draws - 1))
    ]
    pool = trees.concatenate([*parts, Pool.of("", *trees.stack(drawn))])
    pool = trees.concatenate([pool, *list(effort.improve(job, pool, request, np.inf))[-1:]])
    return pools.to_schedules(job, pools.best(job, pool, _KEPT))
