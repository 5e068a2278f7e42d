import dataclasses
import json
import shutil

import chex
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsched
from jaxsched import InputError, TrainConfig
from jaxsched.datasets import variation
from jaxsched.problem.graph import fingerprint
from jaxsched.training import batches, losses, weights
from jaxsched.training.checkpoints import RunFolder

# The shapes of the launchers' smoke preset, so that one compilation serves both.
CONFIG = TrainConfig(
    steps=6, graphs_per_step=1, trajectories=8, min_ops=10, max_ops=20, num_devices=4
)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return jaxsched.train(tmp_path_factory.mktemp("run"), CONFIG, checkpoint_every=2).parent


def test_a_killed_run_resumes_to_the_same_weights_and_log(unbroken, tmp_path, monkeypatch):
    log = RunFolder.log

    def die_after_step_three(self, metrics):
        log(self, metrics)
        if metrics["step"] == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RunFolder, "log", die_after_step_three)
        jaxsched.train(tmp_path, CONFIG, checkpoint_every=2)
    halfway = weights.load(tmp_path).params
    jaxsched.train(tmp_path, CONFIG, checkpoint_every=2)
    chex.assert_trees_all_equal(weights.load(tmp_path).params, weights.load(unbroken).params)
    assert (halfway["gains"]["kernel"] != weights.load(unbroken).params["gains"]["kernel"]).any()
    assert (tmp_path / "metrics.jsonl").read_text() == (unbroken / "metrics.jsonl").read_text()


def test_training_starts_from_a_checkpoint_on_the_users_graphs(graph, tmp_path):
    config = dataclasses.replace(CONFIG, steps=1, learning_rate=1e-5)
    path = jaxsched.train(tmp_path, config, graphs=[graph], checkpoint="default")
    chex.assert_trees_all_close(weights.load(path).params, weights.load().params, atol=2e-5)


def test_another_runs_folder_is_refused(unbroken):
    with pytest.raises(InputError, match="holds a run with seed=0, not 1"):
        jaxsched.train(unbroken, dataclasses.replace(CONFIG, seed=1))


def test_a_damaged_training_checkpoint_is_named(unbroken, tmp_path):
    shutil.copytree(unbroken, tmp_path / "run")
    for path in (tmp_path / "run/checkpoints/6").rglob("*"):
        if path.is_file() and not path.name.startswith("_"):
            path.write_bytes(path.read_bytes()[:10])
    with pytest.raises(InputError, match="checkpoints/6: the checkpoint is damaged"):
        jaxsched.train(tmp_path / "run", CONFIG)


@pytest.mark.parametrize("damage", ["cut", "flipped", "missing", "nan", "later"])
def test_damaged_weights_are_refused(damage, tmp_path):
    path, content = tmp_path / "bad.npz", bytearray(weights.SHIPPED.read_bytes())
    arrays = dict(np.load(weights.SHIPPED))
    if damage in ("cut", "flipped"):
        content[len(content) // 2] ^= 1
        path.write_bytes(content[:1000] if damage == "cut" else content)
    else:
        changes = {
            "missing": {"gains/bias": np.zeros(0)},
            "nan": {"gains/bias": arrays["gains/bias"] * np.nan},
            "later": {"header": json.dumps({"format_version": 99})},
        }
        np.savez(path, **arrays | changes[damage])
    with pytest.raises(
        InputError, match=r"bad\.npz: the checkpoint (is damaged|has format version 99)"
    ):
        weights.load(path)


def test_the_shipped_weights_are_small_and_whole():
    chex.assert_trees_all_equal(weights.load(weights.SHIPPED), weights.load())
    assert weights.SHIPPED.stat().st_size < 3e6


def test_batches_vary_in_size_devices_hardware_and_temperature():
    config = TrainConfig(min_temperature=1e-4, max_temperature=1.0)
    problems, temperatures = zip(
        *(batches.make_batch(config, None, s) for s in range(40)), strict=True
    )
    assert len({int(p.graph.num_ops[0]) for p in problems}) > 15
    assert len({int(p.costs.num_devices[0]) for p in problems}) > 4
    assert {bool(p.costs.latency[0].any()) for p in problems} == {True, False}
    assert np.log10(temperatures).mean() == pytest.approx(-2, abs=0.3)


def test_varied_costs_make_a_graph_like_any_other(graph):
    before, rng = fingerprint(graph), np.random.default_rng(0)
    varied = [variation.vary_costs(graph, rng) for _ in range(8)]
    assert fingerprint(graph) == before
    assert len(set(varied)) > 4
    for other in varied:
        assert other == jaxsched.Graph.from_networkx(other.to_networkx())


def test_losses_worked_by_hand():
    zetas, real = jnp.array([1.0, 3.0, 50.0]), jnp.array([True, True, False])
    assert losses.variance(zetas, real) == 1
    assert losses.trajectory_balance(zetas, 0.0, real) == 5
    # Errors of 1 and then 2, discounted by lambda. The third step is padding.
    found = losses.advantages(jnp.array([[0.0, 1.0, 9.0]]), jnp.array([3.0]), real)
    np.testing.assert_allclose(found, [[1 + 0.95 * 2, 2, 0]], rtol=1e-6)
    # A ratio of 2 is clipped to 1.2 where that lowers the gain, and only there.
    loss = losses.clipped_surrogate(jnp.log(jnp.full((1, 3), 2.0)), zetas[None], real[None])
    assert loss == pytest.approx(-(1.2 - 2) / 2, rel=1e-3)
