import numpy as np
import pytest

from experiments.peers import exact_count
from jaxsched import Graph
from tests import oracles


def by_the_oracle(graph):
    makespans = np.array([oracles.makespan(graph, one) for one in oracles.all_schedules(graph, 3)])
    return np.log(np.exp((graph.total_runtime / makespans - 3) / 0.5).sum())


def test_both_counts_are_the_oracles(diamond):
    assert exact_count.of_small_graph(diamond, 3, 0.5) == pytest.approx(by_the_oracle(diamond))
    independent = by_the_oracle(Graph(enumerate([1, 1, 1, 2.5])))
    assert exact_count.of_independent_ops({1: 3, 2.5: 1}, 3, 0.5) == pytest.approx(independent)
