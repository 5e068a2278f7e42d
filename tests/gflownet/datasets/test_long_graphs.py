import numpy as np

from jaxsched.gflownet.datasets import long_graphs
from jaxsched.problem.graph import named_edges


def test_inputs_are_nearby():
    graph = long_graphs.nearby_inputs(200, 7, np.random.default_rng(0))
    assert set(np.diff(graph.edges).ravel()) == set(range(1, 8))
    assert set(graph.edges[:, 1]) == set(range(1, 200))


def test_a_band_of_a_chain_is_a_stretch_of_it(monkeypatch):
    chain = long_graphs.nearby_inputs(80, 1, np.random.default_rng(0))
    monkeypatch.setattr(long_graphs, "_long_graph", lambda *_: chain)
    bands = [long_graphs.band(20, 4, np.random.default_rng(seed)) for seed in range(5)]
    for band in bands:
        assert list(named_edges(band)) == list(named_edges(chain))[band.ids[0] : band.ids[0] + 19]
    assert len({band.ids[0] for band in bands}) > 1
