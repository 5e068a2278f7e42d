import itertools

import networkx as nx
import numpy as np
import pytest

from jaxsched.gflownet.datasets import families
from jaxsched.problem import topology
from jaxsched.problem.topology import Relation


@pytest.mark.parametrize("family", families.FAMILIES)
def test_relations_match_networkx(family):
    graph = families.random_graph(family, 30, np.random.default_rng(0))
    order = list(nx.topological_sort(graph.to_networkx()))
    dag = nx.relabel_nodes(graph.to_networkx(), {op: i for i, op in enumerate(order)})
    reduction, closure = nx.transitive_reduction(dag), nx.transitive_closure_dag(dag)
    table = topology.relations(np.array(dag.edges), 30, 32)
    for a, b in itertools.combinations(range(30), 2):
        kind = [g.has_edge(a, b) for g in (reduction, dag, closure)]
        expected = (kind.index(True), kind.index(True) + 3) if any(kind) else (6, 6)
        assert (table[a, b], table[b, a]) == expected
    assert {*table.diagonal(), *table[30:].flat, *table[:, 30:].flat} == {Relation.NONE}
