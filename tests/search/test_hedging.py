import numpy as np
import pytest

from jaxsched import Hardware, HardwarePrior
from jaxsched.search import hedging
from tests import oracles
from tests.helpers import schedule


def test_cover_prefers_specialists_that_complement_each_other():
    costs = np.array([[1, 9], [1.1, 9], [9, 2], [6, 6]])  # alone, the second beats the third
    assert hedging.cover(costs, 2, np.array([10, 10])).tolist() == [0, 2]


@pytest.mark.slow
def test_hedging_keeps_the_models_best_and_helps_when_the_model_is_wrong(graph, layout):
    plain, hedged = (schedule(graph, hedge=hedge, top_k=20) for hedge in (False, True))
    oracles.check_result(hedged, graph)
    assert len(hedged.candidates) == 20
    assert hedged.best.makespan == pytest.approx(plain.best.makespan)

    def on_slow_links(result):
        return min(
            oracles.makespan(graph, c.devices, Hardware(bandwidth=0.6)) for c in result.candidates
        )

    assert on_slow_links(hedged) < 0.9 * on_slow_links(plain)
    no_transfers = HardwarePrior(latency=0, transfer=0)
    assert on_slow_links(hedged) < on_slow_links(
        schedule(graph, hedge=True, top_k=20, prior=no_transfers)
    )
