import functools

import chex
import jax

from jaxsched import ModelConfig, TrainConfig
from jaxsched.env.layouts import dense
from jaxsched.runtime import sharding
from jaxsched.training import trainer, update


def test_what_saves_memory_on_large_problems_changes_no_gradient(monkeypatch):
    monkeypatch.setenv("JAXSCHED_LAYOUT", "dense")
    model = ModelConfig(layers=1, width=8)
    config = TrainConfig(model=model, graphs_per_step=2, trajectories=4, max_ops=12, num_devices=4)
    inputs = trainer.start(config), trainer.batch_at(config, None, 0)
    static = {"recipe": trainer.recipe(config), "mesh": sharding.default_mesh()}

    def step():
        learner, metrics = jax.jit(functools.partial(update.update.__wrapped__, **static))(*inputs)
        return learner.optimiser[1].mu, metrics

    at_once = step()
    monkeypatch.setattr(update, "_CELLS_AT_ONCE", 0)
    monkeypatch.setattr(dense, "_LARGEST_ONE_HOT", 500)
    assert at_once[1]["gradient_norm"] > 0
    chex.assert_trees_all_close(step(), at_once, rtol=1e-3, atol=1e-6)
