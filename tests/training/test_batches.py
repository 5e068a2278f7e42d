import numpy as np
import pytest

from jaxsched import TrainConfig
from jaxsched.training import batches


def test_batches_vary_in_size_devices_hardware_and_temperature():
    config = TrainConfig(min_temperature=1e-4, max_temperature=1.0)
    problems, temperatures = zip(
        *(batches.make_batch(config, None, s) for s in range(40)), strict=True
    )
    assert len({int(p.graph.num_ops[0]) for p in problems}) > 15
    assert len({int(p.costs.num_devices[0]) for p in problems}) > 4
    assert {bool(p.costs.latency[0].any()) for p in problems} == {True, False}
    assert np.log10(temperatures).mean() == pytest.approx(-2, abs=0.3)
