"""What a user would have had without the search, for the summary and the report."""

import functools
from collections.abc import Mapping

from jaxsched.pipelines import on_graphs
from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import Hardware, expand
from jaxsched.problem.result import Result, shows_lifetimes
from jaxsched.problem.schedule import Baseline
from jaxsched.runtime import settings
from jaxsched.solvers import pools
from jaxsched.solvers.heuristics import heft, list_scheduling
from jaxsched.solvers.interface import Job, Request

_HEURISTICS = {"list scheduling": list_scheduling.sample, "HEFT": heft.sample}


def beside(result: Result) -> Mapping[str, Baseline]:
    """Returns the usual schedules by name, under the result's hardware model."""
    return _run(result.graph, result.hardware, result.num_devices, shows_lifetimes(result))


@functools.lru_cache(maxsize=1)  # the summary and the report of one result share a run
@settings.isolated()
def _run(
    graph: Graph, hardware: Hardware, num_devices: int, lifetimes: bool
) -> Mapping[str, Baseline]:
    job, found = Job(graph, expand(hardware, num_devices)._replace(lifetimes=lifetimes)), {}
    for name, sample in _HEURISTICS.items():
        pool = sample(job, job.nominal, Request(samples=1, seed=0))
        (schedule,) = pools.to_schedules(job, pool)
        found[name] = Baseline(schedule, fits=len(pools.fitting(job, pool).source) > 0)
    if usual := on_graphs.baseline(graph, job.machine):
        found["1F1B"] = usual
    return found
