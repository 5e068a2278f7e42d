"""What `auto` does without a policy: HEFT with noise on its ranks, and then local search."""

from jaxsched import Graph, Hardware, Schedule
from jaxsched.problem.hardware import expand
from jaxsched.runtime import trees
from jaxsched.samplers import pools
from jaxsched.samplers.heuristics import cautious, heft, list_scheduling, priorities
from jaxsched.samplers.interface import Job, Request
from jaxsched.samplers.local_search import effort

_KEPT = 100


def sample(graph: Graph, hardware: Hardware, samples: int, seed: int) -> list[Schedule]:
    """A sampler for `jaxsched.schedule`."""
    job, request = Job(graph, expand(hardware, None)), Request(samples, seed, _KEPT)
    parts = [method.sample(job, job.nominal, request) for method in (list_scheduling, cautious)]
    pool = trees.concatenate([*parts, priorities.run(heft.rule, "", job, job.nominal, request)])
    pool = trees.concatenate([pool, effort.improve(job, pool, request)])
    return pools.to_schedules(job, pools.best(job, pool, _KEPT))
