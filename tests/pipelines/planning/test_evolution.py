import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsched import Hardware
from jaxsched.pipelines import layers, order
from jaxsched.pipelines.planning.cuts import Placement
from jaxsched.pipelines.planning.evolution import Evolution
from jaxsched.problem.hardware import expand
from tests import oracles
from tests.helpers import random_layers


@given(st.integers(0, 99), st.sampled_from([[0, 1, 1, 0], [0, 1, 0, 1]]), st.integers(0, 30))
def test_every_greedy_order_finishes_fits_and_is_timed_as_the_oracle_does(seed, homes, spare):
    rows, counts, links = random_layers(6, seed), np.array([[2, 1, 2, 1]]), Hardware(0.5, 4)
    placement = Placement(layers.load(rows), expand(links, 2), homes, 4)
    limits = placement.least_memory(placement.costs(counts))[0] + spare
    may_split, rng = np.ones((4, 4), bool), np.random.default_rng(seed)
    search = Evolution(homes, limits, placement.costs, counts, may_split, False, rng)
    assert np.isfinite(search._try(search._random()).makespan).all()
    search.advance()
    found = [[list(map(str, row)) for row in rows] for _, rows in search.finalists()]
    steps = [oracles.pipeline_step(rows, counts[0], one, links) for one in found]
    assert all(order.homes(order.parse(one)) == homes for one in found)
    assert all((peaks <= limits).all() for _, peaks in steps)
    assert search.makespan == pytest.approx(steps[0][0], rel=1e-5)
