import numpy as np
import pytest
from hypothesis import given

from jaxsched import Graph, Hardware
from jaxsched.problem.hardware import expand
from jaxsched.samplers import pools, refined
from jaxsched.samplers.interface import Job, Pool
from tests import oracles
from tests.helpers import random_case


@given(oracles.graphs(), oracles.machines())
def test_refinement_is_valid_and_never_worse(any_layout, graph, machine):
    job, chains, plans, unit = random_case(graph, machine)
    pool = refined.refine(job, job.nominal, Pool.of("", plans, np.zeros(1)), rounds=2, seed=0)
    after = oracles.makespan(graph, pools.to_schedules(job, pool)[0].devices, machine[1])
    assert after == pytest.approx(pool.makespan[0] * unit, rel=1e-5)
    assert after <= oracles.makespan(graph, chains, machine[1]) * (1 + 1e-5)


def test_a_toll_pulls_ops_together(layout):
    pairs = Graph(dict.fromkeys(range(8), 1), [(op, op + 4, 1) for op in range(4)])
    job = Job(pairs, expand(Hardware(), 4))
    split = Pool.of("", pools.from_chains(job, [[[0, 5], [1, 6], [2, 7], [3, 4]]]), np.zeros(1))
    pool = refined.refine(job, job.nominal, split, 10, 0, tolls=np.array([[0.5, 0.0]]))
    assert sorted(pools.to_schedules(job, pool)[0].devices) == [[0, 4], [1, 5], [2, 6], [3, 7]]
