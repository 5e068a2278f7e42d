import jax
import numpy as np
import pytest

from jaxsched import Graph, Hardware
from jaxsched.problem.hardware import expand
from jaxsched.solvers import blocks, gflownet, pools
from jaxsched.solvers.interface import Job, Request
from tests import oracles


def test_fingerprints_are_equal_just_when_the_devices_lists_are():
    graph = Graph(dict.fromkeys(range(5), 1))
    job, schedules = Job(graph, expand(Hardware(), 3)), oracles.all_schedules(graph, 3)
    plans = pools.from_device_lists(job, schedules)
    # Without edges, taking the devices one after the other builds the same schedules.
    by_device = np.argsort(-plans.device[:, :5], axis=1, kind="stable")
    others = jax.tree.map(lambda part: np.take_along_axis(part, by_device, axis=1), plans)
    own = jax.tree.map(lambda part: part[:, :5], plans)
    assert (own.order != others.order).any()
    found, again = (np.asarray(blocks.fingerprints(some, 4)) for some in (own, others))
    np.testing.assert_array_equal(found, again)
    assert len(np.unique(found, axis=0)) == len(schedules) == 2520


@pytest.mark.slow
def test_long_blocks_draw_what_short_ones_do(graph):
    job = Job(graph, expand(Hardware(bandwidth=1), 4), temperature=0.01)
    few, many = (gflownet.sample(job, job.nominal, Request(count, 0)) for count in (300, 4100))
    assert (len(few.makespan), len(many.makespan)) == (300, 4100)
    assert np.mean((few.plans.order == many.plans.order[:300]).all(axis=1)) > 0.98
    np.testing.assert_allclose(many.makespan, pools.exact_makespans(job, many.plans), rtol=1e-5)
