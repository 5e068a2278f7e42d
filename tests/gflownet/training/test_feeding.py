import chex
import pytest

from jaxsched import Graph, Hardware, InputError, TrainConfig
from jaxsched.gflownet.training import feeding


@pytest.mark.slow
def test_workers_make_the_problems_that_this_process_would(layout):
    config = TrainConfig(graphs_per_step=2, max_ops=20, seed=3)
    here, there = (list(feeding.problems(config, None, range(2, 7), count)) for count in (0, 2))
    assert len(there) == 5
    chex.assert_trees_all_equal(here, there)


@pytest.mark.slow
def test_a_workers_error_reaches_the_trainer():
    config = TrainConfig(hardware=Hardware(kinds=("cpu", "cpu")))
    with pytest.raises(InputError, match="gpu"):
        next(feeding.problems(config, [Graph({"a": {"gpu": 1}})], range(3), workers=1))
