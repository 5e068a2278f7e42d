import dataclasses
import json
import shutil
import signal
from pathlib import Path

import chex
import jax
import pytest

import jaxsched
from jaxsched import InputError, TrainConfig
from jaxsched.gflownet.policies import weights
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.gflownet.training import trainer, validation
from jaxsched.gflownet.training.checkpoints import RunFolder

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


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_step_in_hand_and_then_takes_its_course(
    unbroken, tmp_path, monkeypatch, number
):
    log, saved_by_then = RunFolder.log, []

    def signal_in_step_three(self, metrics):
        log(self, metrics)
        if metrics["step"] == 3:
            signal.raise_signal(number)

    before = signal.signal(number, lambda *_: saved_by_then.extend(tmp_path.glob("checkpoints/*")))
    monkeypatch.setattr(RunFolder, "log", signal_in_step_three)
    try:
        with pytest.raises(jaxsched.Interrupted, match="after step 3"):
            jaxsched.train(tmp_path, CONFIG)
    finally:
        signal.signal(number, before)
    assert [path.name for path in saved_by_then] == ["3"]
    jaxsched.train(tmp_path, CONFIG)
    chex.assert_trees_all_equal(weights.load(tmp_path).params, weights.load(unbroken).params)


@pytest.mark.slow
def test_both_layouts_train_alike(unbroken, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSCHED_LAYOUT", "dense")
    dense, sparse = (
        [json.loads(line) for line in (folder / "metrics.jsonl").read_text().splitlines()]
        for folder in (jaxsched.train(tmp_path, CONFIG).parent, unbroken)
    )
    chex.assert_trees_all_close(dense, sparse, rtol=1e-2)


def test_a_url_makes_no_local_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for url in ("gs://bucket/run", Path("gs://bucket/run")):
        with pytest.raises(InputError, match="cannot write to a URL"):
            jaxsched.train(url, CONFIG)
    assert not list(tmp_path.iterdir())


def test_training_starts_from_a_checkpoint_on_the_users_graphs(graph, tmp_path):
    config = dataclasses.replace(CONFIG, steps=1, learning_rate=1e-5)
    path = jaxsched.train(tmp_path, config, graphs=[graph], checkpoint="default")
    chex.assert_trees_all_close(weights.load(path).params, weights.load().params, atol=2e-5)


def test_a_run_from_the_released_one_layer_paper_network_resumes(tmp_path, monkeypatch):
    def stand_still(config, graphs, learner, done, *_):  # which needs no compilation
        return [(learner, {"speedup": 1.0, "loss": 1.0})] * (config.steps - done)

    model = jaxsched.ModelConfig("stepwise", layers=1, width=32, head_size=4, features="relative")
    released = Policy.untrained(model, jax.random.key(0))
    weights.save(released, tmp_path / "released.npz")
    monkeypatch.setattr(trainer, "run", stand_still)
    jaxsched.train(tmp_path / "old", CONFIG, checkpoint=tmp_path / "released.npz")
    resumed = weights.load(jaxsched.train(tmp_path / "old", CONFIG, checkpoint="paper"))
    chex.assert_trees_all_equal(resumed.params, released.params)
    fresh = weights.load(jaxsched.train(tmp_path / "new", CONFIG, checkpoint="paper"))
    assert fresh.config == weights.load("paper").config != model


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


def test_other_starting_weights_are_refused(unbroken):
    weights.save(Policy.untrained(CONFIG.model, jax.random.key(9)), unbroken / "other.npz")
    with pytest.raises(InputError, match="started from other weights"):
        jaxsched.train(unbroken, CONFIG, checkpoint=unbroken / "other.npz")


def test_validation_keeps_the_best_weights_across_a_resumption(
    unbroken, diamond, tmp_path, monkeypatch
):
    scores, seen, lines = iter([1, 3, 2, 2, 1]), [], []

    def scripted(self, policy):
        seen.append(jax.device_get(policy.params))
        return {self.criterion: next(scores)}

    def die_once_at_step_five(line):
        lines.append(line)
        if len(lines) == 8:
            raise KeyboardInterrupt

    monkeypatch.setattr(validation.Validation, "__call__", scripted)
    options = {"validation": [diamond], "validate_every": 2, "checkpoint_every": 3}
    options |= {"callback": die_once_at_step_five, "tensorboard": True}
    with pytest.raises(KeyboardInterrupt):
        jaxsched.train(tmp_path, CONFIG, **options)
    chex.assert_trees_all_equal(
        weights.load(jaxsched.train(tmp_path, CONFIG, **options)).params, seen[1]
    )
    chex.assert_trees_all_equal(weights.load(tmp_path / "last.npz"), weights.load(unbroken))
    logged = [json.loads(line) for line in (tmp_path / "metrics.jsonl").read_text().splitlines()]
    assert [line["step"] for line in logged] == [0, 1, 2, 2, 3, 4, 4, 5, 6, 6]
    assert logged == lines[:5] + lines[8:]
    assert any(b"validation_best_speedup" in p.read_bytes() for p in tmp_path.glob("tensorboard/*"))
    with pytest.raises(InputError, match="holds a run with validation="):
        jaxsched.train(tmp_path, CONFIG)


@pytest.mark.slow
def test_validation_tells_the_shipped_weights_from_untrained_ones(graph):
    config = dataclasses.replace(CONFIG, max_ops=None, hardware=jaxsched.Hardware(bandwidth=0.3))
    validate, shipped = validation.Validation(config, [graph]), weights.load()
    trained, untrained = (
        validate(shipped),
        validate(Policy.untrained(shipped.config, jax.random.key(0))),
    )
    assert trained == validate(shipped)
    assert trained["validation_best_speedup"] >= trained["validation_speedup"]
    assert trained["validation_speedup"] > 1.02 * untrained["validation_speedup"]


def test_a_run_that_diverges_is_an_error_and_one_that_ended_can_be_extended(tmp_path, monkeypatch):
    def diverge_at_four(config, graphs, learner, done, *_):  # which needs no compilation
        losses = [1.0, 1.0, 1.0, float("nan")][done : config.steps]
        return [(learner, {"speedup": 1.0, "loss": loss}) for loss in losses]

    monkeypatch.setattr(trainer, "run", diverge_at_four)
    for steps in (2, 3):
        jaxsched.train(tmp_path, dataclasses.replace(CONFIG, steps=steps))
    with pytest.raises(jaxsched.InputError, match="diverged: the loss is nan at step 4"):
        jaxsched.train(tmp_path, dataclasses.replace(CONFIG, steps=4))
    assert max(path.name for path in (tmp_path / "checkpoints").iterdir()) == "3"


@pytest.mark.parametrize(
    "setting",
    [{"entropy_bonus": 1.0}, {"families": ("layered",)}, {"mix": "broad"}, {"min_ops": 64}],
)
def test_a_setting_that_would_change_nothing_is_refused(tmp_path, diamond, setting):
    with pytest.raises(jaxsched.InputError, match=next(iter(setting))):
        jaxsched.train(tmp_path, jaxsched.TrainConfig(**setting), graphs=[diamond])


def test_given_graphs_and_the_papers_setting_train_on_the_proxy(diamond):
    for step in range(5):
        given = trainer.batch_at(jaxsched.TrainConfig(), [diamond], step)
        published = trainer.batch_at(jaxsched.TrainConfig(as_published=True, max_ops=8), None, step)
        for costs in (given.problems.costs, published.problems.costs):
            assert not costs.latency.any() and not costs.time_per_size.any()
        assert published.temperatures.min() >= 0.01
