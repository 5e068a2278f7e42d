"""What a user would have had without the search, for the summary and the report."""

import jax

from jaxsched.runtime import sharding
from jaxsched.reports import chart
from jaxsched.reports.chart import Baseline
from jaxsched.problem.hardware import expand
from jaxsched.problem.result import Result
from jaxsched.samplers.heuristics import heft, list_scheduling
from jaxsched.samplers import pools
from jaxsched.samplers.interface import Job, Request

_HEURISTICS = {"list scheduling": list_scheduling.sample, "HEFT": heft.sample}


def beside(result: Result) -> dict[str, Baseline]:
    """Returns the usual schedules by name, under the result's hardware model."""
    # Of several hosts only one reports, so it must not wait for the others.
    mesh = sharding.mesh_of(jax.local_devices())
    job, found = Job(result.graph, expand(result.hardware, result.num_devices), mesh=mesh), {}
    for name, sample in _HEURISTICS.items():
        pool = sample(job, job.nominal, Request(samples=1, seed=0))
        (schedule,) = pools.to_schedules(job, pool)
        found[name] = Baseline(schedule, fits=len(pools.fitting(job, pool).source) > 0)
    if usual := chart.one_forward_one_backward(result):
        found["1F1B"] = usual
    return found
