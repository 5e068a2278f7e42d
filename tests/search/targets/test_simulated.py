import pytest

from jaxsched import (
    Graph,
    Hardware,
    InputError,
    Schedule,
    SimulatedTarget,
)
from jaxsched.search.targets import simulated
from tests import oracles

SCHEDULE = Schedule([["a", "b", "d"], ["c"]], 5.0, 1.4)


def test_simulated_targets_follow_their_definitions(diamond):
    models = {
        "latency_limited": Hardware(latency=simulated.LATENCY * 1.75),
        "bandwidth_limited": Hardware(bandwidth=3.5 / (simulated.MEAN_TRANSFER * 1.75)),
    }
    for name, hardware in models.items():
        expected = oracles.makespan(diamond, SCHEDULE.devices, hardware)
        assert SimulatedTarget(diamond, name)(SCHEDULE) == pytest.approx(expected)
    first, again, other = (
        SimulatedTarget(diamond, "noisy_runtimes", s)(SCHEDULE) for s in (0, 0, 1)
    )
    assert first == again != other
    with pytest.raises(InputError, match="edges have sizes"):
        SimulatedTarget(Graph({"a": 1}), "bandwidth_limited")
