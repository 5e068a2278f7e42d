"""Files that a release wrote stay readable. Add a folder for a new version; never edit one."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import chex
import pytest

import jaxsched
from jaxsched.training import weights
from tests import oracles

STORED, VERSION_2 = (Path(__file__).parent / "stored" / name for name in ("v1", "v2"))


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED, tmp_path / "v1")


def test_graph_and_result(stored, diamond):
    assert jaxsched.load_graph(stored / "graph.json") == diamond
    result = jaxsched.load_result(stored / "result.json", diamond)
    oracles.check_result(result, diamond, jaxsched.Hardware(latency=0.5))
    assert result.to_dict().items() >= json.loads((stored / "result.json").read_text()).items()


def test_measurement_log(stored, diamond):
    search = jaxsched.Search(diamond, 2, sampler="list", search="top_k", log=stored / "log.jsonl")
    assert [m.measured for m in search.result().measurements] == [6.5, None, 6.25]


def test_weights_and_training_run(stored, diamond):
    before = weights.load(stored / "run/policy.npz")
    (stored / "run/policy.npz").unlink()
    model = jaxsched.ModelConfig(layers=1, width=4, head_size=1)
    config = jaxsched.TrainConfig(
        steps=1, model=model, graphs_per_step=1, trajectories=2, num_devices=2
    )
    path = jaxsched.train(stored / "run", config, graphs=[diamond])
    chex.assert_trees_all_equal(weights.load(path), before)
    assert (stored / "run/metrics.jsonl").read_text() == (STORED / "run/metrics.jsonl").read_text()


@pytest.mark.parametrize("name", ["cached", "stepwise"])
def test_old_weights_sample_as_they_did(name, graph, layout):
    path = STORED / ("run/policy.npz" if name == "cached" else "stepwise.npz")
    options = {"sampler": "gflownet", "samples": 32, "top_k": 3, "temperature": 0.05}
    result = jaxsched.schedule(graph, 3, checkpoint=path, **options)
    then = json.loads((STORED / "samples.json").read_text())[name]
    assert [candidate.devices for candidate in result.candidates] == then


def test_an_old_run_is_not_taken_for_one_with_newer_settings(stored, diamond):
    settings = json.loads((stored / "run/run.json").read_text())
    model = jaxsched.ModelConfig(**settings["model"])
    config = jaxsched.TrainConfig(
        steps=1, model=model, graphs_per_step=1, trajectories=2, num_devices=2, as_published=True
    )
    with pytest.raises(jaxsched.InputError, match="as_published=False, not True"):
        jaxsched.train(stored / "run", config, graphs=[diamond])


def test_weights_and_training_run_of_version_2(tmp_path, diamond):
    run = shutil.copytree(VERSION_2 / "run", tmp_path / "run")
    before = weights.load(run)
    (run / "policy.npz").unlink()
    model = jaxsched.ModelConfig("stepwise", layers=1, width=4, head_size=1, features="relative")
    config = jaxsched.TrainConfig(
        steps=1, model=model, graphs_per_step=1, trajectories=2, as_published=True
    )
    assert before.config == model
    chex.assert_trees_all_equal(weights.load(jaxsched.train(run, config, graphs=[diamond])), before)


def test_a_damaged_training_run_gets_one_message(stored):
    for path in (stored / "run/checkpoints/1").rglob("d/*"):
        path.write_bytes(b"damaged")
    flags = "--output_dir=run --graphs=graph.json --steps=1 --graphs_per_step=1 --trajectories=2"
    flags += " --num_devices=2 --layers=1 --width=4 --head_size=1"
    command = [sys.executable, "-m", "jaxsched", "train", *flags.split()]
    finished = subprocess.run(command, cwd=stored, capture_output=True, text=True)
    assert finished.returncode == 2
    assert ["is damaged" in line for line in finished.stderr.splitlines()] == [True]
