import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsched import Hardware
from jaxsched.pipelines import layers, order
from jaxsched.pipelines.costs import Cuts
from jaxsched.pipelines.planning.evolution import Evolution, SearchSpace
from jaxsched.pipelines.planning.placement import Placement
from jaxsched.problem.hardware import expand
from tests import oracles
from tests.helpers import random_layers


@given(
    st.integers(0, 99),
    st.sampled_from([[0, 1, 1, 0], [0, 1, 0, 1]]),
    st.integers(0, 30),
    st.booleans(),
)
def test_every_greedy_order_finishes_fits_and_is_timed_as_the_oracle_does(
    seed, homes, spare, recomputes
):
    rows, links, rng = random_layers(6, seed), Hardware(0.5, 4), np.random.default_rng(seed)
    chosen = recomputes & (rng.random(6) < 0.4)
    cuts = Cuts.single([2, 1, 2, 1], chosen)
    placement = Placement(layers.load(rows), expand(links, 2), homes, 4, chosen)
    limits = placement.least_memory(placement.costs(cuts))[0] + spare + 8 * recomputes
    space = SearchSpace(homes, limits, placement.costs, np.ones((4, 4), bool), False, chosen)
    search = Evolution(space, cuts, rng)
    assert np.isfinite(search._build(search._random()).clock).all()
    search.advance()
    found = [[list(map(str, row)) for row in rows] for _, rows in search.finalists()]
    names = [row["name"] for row, is_chosen in zip(rows, chosen, strict=True) if is_chosen]
    steps = [oracles.pipeline_step(rows, cuts.counts[0], one, links, names) for one in found]
    assert all(order.homes(order.parse(one)) == homes for one in found)
    assert all((peaks <= limits).all() for _, peaks in steps)
    assert search.makespan == pytest.approx(steps[0][0])
