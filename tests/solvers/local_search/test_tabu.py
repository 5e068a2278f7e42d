import numpy as np
import pytest
from hypothesis import given

from jaxsched import Graph, Hardware
from jaxsched.gflownet.datasets import constrained
from jaxsched.problem.hardware import expand
from jaxsched.runtime import trees
from jaxsched.solvers import pools
from jaxsched.solvers.evaluator import building
from jaxsched.solvers.interface import Job
from jaxsched.solvers.local_search import methods, randomness
from jaxsched.solvers.local_search.running import Chains
from jaxsched.solvers.local_search.stopping import Effort
from jaxsched.solvers.local_search.tabu import TabuSearch, Tenure
from tests import oracles
from tests.helpers import SLOW_LINKS, random_case, schedule

# Fisher and Thompson's 6 x 6 (1963), as a machine and a time for each step. Its optimum is 55.
FT06 = [
    "2 1 0 3 1 6 3 7 5 3 4 6",
    "1 8 2 5 4 10 5 10 0 10 3 4",
    "2 5 3 4 5 8 0 9 1 1 4 7",
    "1 5 0 5 2 5 3 3 4 8 5 9",
    "2 9 1 3 4 5 5 4 0 3 3 1",
    "1 3 3 3 5 9 0 10 4 4 2 1",
]


@given(oracles.graphs(), oracles.machines())
def test_it_returns_a_valid_schedule_that_is_never_worse(graph, machine):
    job, chains, plans, unit = random_case(graph, machine)
    search = TabuSearch(
        building.nominal(job), trees.rows(plans, 0), Tenure(3, 20), randomness.stream(0)
    )
    with Chains(job, [search], Effort(200), stride=50) as running:
        found = pools.to_schedules(job, running.finish())[0]
    after = oracles.makespan(graph, found.devices, machine[1])
    assert after == pytest.approx(search.best.makespan * unit, rel=1e-5)
    assert after <= oracles.makespan(graph, chains, machine[1]) * (1 + 1e-5)


def test_it_solves_a_classic_job_shop(load):
    graph = load("\n".join(["6 6", *FT06]))
    assert schedule(graph, sampler="list").best.makespan > 55
    result = schedule(graph)
    assert result.best.makespan == 55
    oracles.check_result(result, graph)


def test_it_moves_ops_among_their_machines():
    graph = Graph({"a": {0: 3, 1: 3}, "b": {0: 3, 1: 3}, **{op: {0: 2, 1: 2} for op in "cde"}})
    assert methods.is_shop(Job(graph, expand(Hardware(), 3)))
    assert (
        schedule(graph, 3, samples=1).best.makespan
        == 6
        < schedule(graph, 3, sampler="list").best.makespan
    )


def test_only_a_shop_gets_it(graph):
    shop, hardware = constrained.shop(20, 4, np.random.default_rng(0))
    assert methods.is_shop(Job(shop, expand(hardware, None)))
    assert not methods.is_shop(Job(shop, expand(SLOW_LINKS, 4)))
    assert not methods.is_shop(Job(graph, expand(Hardware(), 4)))
