import functools

import chex
import jax
import pytest

from jaxsched import ModelConfig, TrainConfig
from jaxsched.gflownet import update
from jaxsched.gflownet.layouts import dense
from jaxsched.gflownet.training import trainer
from jaxsched.runtime import sharding


@pytest.mark.slow
def test_what_saves_memory_on_large_problems_changes_no_gradient(monkeypatch):
    monkeypatch.setenv("JAXSCHED_LAYOUT", "dense")
    model = ModelConfig(layers=1, width=8)
    config = TrainConfig(model=model, graphs_per_step=2, trajectories=4, max_ops=12, num_devices=4)
    inputs = trainer.start(config), trainer.batch_at(config, None, 0)
    static = {"recipe": trainer.recipe(config), "mesh": sharding.default_mesh()}

    def step():
        learner, metrics = jax.jit(functools.partial(update.update, **static))(*inputs, None)
        return learner.optimiser[1].mu, metrics

    at_once = step()
    monkeypatch.setattr(update, "_LIGHT_CELLS_AT_ONCE", 0)
    monkeypatch.setattr(dense, "_LARGEST_ONE_HOT", 500)
    assert at_once[1]["gradient_norm"] > 0
    chex.assert_trees_all_close(step(), at_once, rtol=1e-3, atol=1e-6)


@pytest.mark.slow
def test_log_z_learns_at_its_own_rate():
    model = ModelConfig(layers=1, width=4, head_size=1)
    sizes = {"graphs_per_step": 1, "trajectories": 4, "max_ops": 8, "num_devices": 2}
    config = TrainConfig(
        steps=1, model=model, loss="trajectory_balance", log_z_learning_rate=0.05, **sizes
    )
    before = trainer.start(config)
    ((after, _),) = trainer.run(config, None, before)
    moved = jax.tree.map(lambda old, new: abs(new - old).max(), before.params, after.params)
    # Adam's first step moves a weight by the rate.
    assert max(jax.tree.leaves(moved["estimator"])) == pytest.approx(0.05, rel=1e-3)
    assert max(jax.tree.leaves(moved["policy"])) == pytest.approx(config.learning_rate, rel=1e-3)
