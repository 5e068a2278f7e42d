import numpy as np
import pytest

from jaxsched import Graph, ModelConfig, TrainConfig
from jaxsched.gflownet.training import batches


def test_batches_vary_in_size_devices_hardware_and_temperature():
    config = TrainConfig(min_temperature=1e-4, max_temperature=1.0)
    problems, temperatures, _ = zip(
        *(batches.make_batch(config, None, s) for s in range(40)), strict=True
    )
    assert len({int(p.graph.num_ops[0]) for p in problems}) > 15
    assert len({int(p.costs.num_devices[0]) for p in problems}) > 4
    assert {bool(p.costs.latency[0].any()) for p in problems} == {True, False}
    assert np.log10(temperatures).mean() == pytest.approx(-2, abs=0.3)


@pytest.mark.parametrize("policy", ["cached", "stepwise"])
def test_given_graphs_that_fit_are_whole_and_larger_ones_are_cut(policy):
    graphs = [Graph(dict.fromkeys(range(ops), 1)) for ops in (9, 70, 200)]
    config = TrainConfig(max_ops=100, graphs_per_step=1, model=ModelConfig(policy))
    for given, expected in [(graphs[:2], {9, 70}), (graphs[2:], set(range(8, 101)))]:
        made = [batches.make_batch(config, given, step).stacked for step in range(30)]
        sizes = {int(problem.num_ops[0]) for problem in made}
        assert sizes <= expected and len(sizes) >= 2
        assert len({problem.shape[0] for problem in made}) <= 4
