import numpy as np
import pytest

from jaxsched.gflownet.datasets import families


@pytest.mark.parametrize(
    ("family", "edges"),
    [
        ("erdos_renyi", 61),
        ("barabasi_albert", 96),
        ("watts_strogatz", 100),
        ("stochastic_block", 96),
    ],
)
def test_families_have_their_expected_number_of_edges(family, edges):
    rng = np.random.default_rng(0)
    counts = [len(families.random_graph(family, 50, rng).edges) for _ in range(30)]
    assert np.mean(counts) == pytest.approx(edges, abs=4)


@pytest.mark.parametrize("family", families.FAMILIES)
def test_families_come_in_every_size(family):
    sizes = [*range(1, 12), 100]
    rng = np.random.default_rng(0)
    assert [families.random_graph(family, size, rng).num_ops for size in sizes] == sizes
