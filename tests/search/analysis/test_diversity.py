import jax
import numpy as np

from jaxsched import Graph, Hardware
from jaxsched.problem.hardware import expand
from jaxsched.search.analysis import diversity as metrics
from jaxsched.solvers import pools
from jaxsched.solvers.interface import Job


def test_diversity_of_a_case_worked_by_hand(layout):
    job = Job(Graph(dict.fromkeys("abc", 7)), expand(Hardware(latency=3, speeds=[1, 2]), 2))
    plans = pools.from_device_lists(
        job, [[["a", "b"], ["c"]], [["a"], ["b", "c"]], [[], list("cba")]]
    )
    found = jax.jit(metrics.diversity)(job.problem, plans, np.array([True, True, False]))
    np.testing.assert_allclose(found, [100, 2**0.5, 2], rtol=1e-6)
