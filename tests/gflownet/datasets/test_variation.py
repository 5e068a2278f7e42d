import networkx as nx
import numpy as np

import jaxsched
from jaxsched.gflownet.datasets import variation
from jaxsched.problem.graph import fingerprint


def test_varied_costs_make_a_graph_like_any_other(graph):
    before, rng = fingerprint(graph), np.random.default_rng(0)
    varied = [variation.vary_costs(graph, rng) for _ in range(8)]
    assert fingerprint(graph) == before
    assert len(set(varied)) > 4
    for other in varied:
        assert other == jaxsched.Graph.from_networkx(other.to_networkx())


def test_a_subgraph_is_induced_and_connected(graph):
    part = variation.subgraph(graph, 10, np.random.default_rng(0)).to_networkx()
    assert len(part) == 10
    assert nx.is_weakly_connected(part)
    assert nx.utils.graphs_equal(part, graph.to_networkx().subgraph(part).copy())
