"""The host's rule, through the compiled code that uses it, against the oracles."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsched import Graph, Hardware
from jaxsched.problem import lifetimes
from jaxsched.problem.constraints import DEAD_END
from jaxsched.runtime import trees
from jaxsched.solvers.evaluator import building
from jaxsched.solvers.local_search import randomness
from jaxsched.solvers.local_search.annealing import Annealing, Cooling
from jaxsched.solvers.local_search.windows import Goal
from tests import oracles
from tests.helpers import random_case


def evaluated(case, outputs=None):
    plan, random = trees.rows(case.plans, 0), randomness.stream(0)
    chain = Annealing(building.nominal(case.job), plan, Goal(), Cooling(1, 1), random, outputs)
    chain.advance(0, 0.0)
    return chain


@given(oracles.graphs(), oracles.machines(), oracles.AMOUNTS)
def test_with_lifetimes_the_makespan_has_ten_digits(graph, machine, overhead):
    hardware = dataclasses.replace(machine[1], overhead=overhead, lifetimes=True)
    case = random_case(graph, (machine[0], hardware))
    expected = oracles.makespan(graph, case.chains, hardware)
    assert evaluated(case).best.makespan * case.unit == pytest.approx(expected, rel=1e-10)


@settings(max_examples=150)
@given(oracles.with_outputs(), oracles.machines(), st.integers(0, 9))
def test_each_devices_peak_of_live_tensors_is_exact(graph, machine, seed):
    hardware = dataclasses.replace(machine[1], lifetimes=True, overhead=seed % 2)
    case = random_case(graph, (machine[0], hardware), seed)
    for device, peak in enumerate(oracles.live_peaks(graph, case.chains, hardware)):
        limits = np.where(np.arange(machine[0]) == device, 0, np.inf)
        penalised = evaluated(case, building.outputs(case.job, limits)).best.makespan
        found = max(penalised / DEAD_END - 1, 0) * lifetimes.typical_size(graph)
        assert found == pytest.approx(peak, abs=1e-9)


def test_tails_include_the_overhead_that_later_ops_receive():
    graph = Graph({"a": 1, "b": 1, "c": 1}, [("a", "b"), ("a", "c"), ("b", "c")])
    case = random_case(graph, (2, Hardware(overhead=0.25, speeds=[1, 0.5])))
    case.plans.device[0, :3] = 0, 0, 1
    chain = evaluated(case)
    assert chain.best.makespan == 4.5
    chain.advance(1, 0.0)  # which works out the tails before it moves anything
    assert chain._chain.timing.at["tail"][:3].tolist() == [4.5, 3.5, 2.5]
