import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxsched import Hardware
from jaxsched.problem.hardware import expand
from jaxsched.runtime import batching, trees
from jaxsched.solvers import gflownet, pools
from jaxsched.solvers.interface import Job, Pool, Request
from tests import oracles


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 2)), min_size=1), st.integers(1, 4))
def test_each_variant_keeps_its_best_distinct_schedules(diamond, picks, count):
    job, schedules = Job(diamond, expand(Hardware(), 2)), oracles.all_schedules(diamond, 2)
    which, variant = np.array(picks * 3).T
    plans = pools.from_device_lists(job, [schedules[index] for index in which])
    kept = pools.best_per_variant(job, Pool.of("", plans, which / 2, variant), count)
    expected = [(v, w) for v in range(3) for w in sorted(set(which[variant == v]))[:count]]
    assert list(zip(kept.variant, 2 * kept.makespan, strict=True)) == expected


def test_only_finalists_leave_the_device(graph, monkeypatch):
    job, fetched, fetch = Job(graph, expand(Hardware(), 4)), [], batching.fetch
    everything = gflownet.sample(job, job.nominal, Request(512, 0))
    monkeypatch.setattr(batching, "fetch", lambda *a: fetched.extend(a[1]) or fetch(*a))
    finalists = gflownet.sample(job, job.nominal, Request(512, 0, keep=5))
    assert len(everything.source) == 512 > 50 > len(fetched)
    expected, found = (pools.best(job, pool, 5) for pool in (everything, finalists))
    np.testing.assert_array_equal(*trees.stack([found.plans, expected.plans]).order)
