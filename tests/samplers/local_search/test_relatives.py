import jax
import networkx as nx
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxsched import functional
from jaxsched.env.tensors import Problem
from jaxsched.samplers.local_search import relatives
from jaxsched.samplers.local_search.relatives import Kinship
from tests import oracles
from tests.helpers import random_case

find = jax.jit(relatives.find)


@given(oracles.graphs(), oracles.machines(), st.integers(0, 4))
def test_the_relatives_in_a_window_are_those_in_the_whole_graph(graph, machine, first):
    job, _, plans, _ = random_case(graph, machine)
    window, stale = plans.order[0, first : first + 8], np.arange(32, dtype=np.int32) % 8
    place, kinship = find(Problem(job.on_host.graph, job.problem.costs), window, stale)
    dag, ids = graph.to_networkx(), functional.op_ids(graph)
    for a in window[window < graph.num_ops]:
        for b in window[window < graph.num_ops]:
            ends = [(ids[a], ids[b]), (ids[b], ids[a])]
            expected = Kinship(any(nx.has_path(dag, *pair) for pair in ends))
            expected = Kinship.EDGE if any(dag.has_edge(*pair) for pair in ends) else expected
            assert kinship[place[a], place[b]] == expected
