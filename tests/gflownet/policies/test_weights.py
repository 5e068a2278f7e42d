import dataclasses
import json
import shutil
import zipfile
from pathlib import Path

import chex
import numpy as np
import pytest

import jaxsched
from jaxsched import InputError
from jaxsched.gflownet.policies import weights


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


@pytest.mark.parametrize("name", weights.NAMED)
def test_the_shipped_weights_are_small_and_whole(name, tmp_path):
    copy = shutil.copy(weights.NAMED[name], tmp_path / "copy.npz")  # which is checked on loading
    chex.assert_trees_all_equal(weights.load(copy), weights.load(name))
    assert copy.stat().st_size < 3e6


@pytest.mark.slow
def test_the_papers_network_follows_the_temperature(graph):
    assert weights.load("paper").config.policy == "stepwise"
    cold, hot = jaxsched.sweep(graph, [0.005, 1], samples=512, checkpoint="paper").rows
    assert cold["best"] > 0.97 * jaxsched.schedule(graph, sampler="list").best.speedup
    assert cold["mean"] > 1.3 * hot["mean"]


def test_a_callers_own_weights_of_a_shipped_name_come_first(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "paper").mkdir()
    assert weights.load("paper").config.policy == "stepwise"
    shutil.copy(weights.SHIPPED, tmp_path / "paper")
    assert weights.load("paper").config.policy == "cached"


def test_weights_written_under_numpy_2_1_load(tmp_path):
    """It took `allow_pickle=False` for one more array to store."""
    path = shutil.copy(weights.SHIPPED, tmp_path / "colab.npz")
    with zipfile.ZipFile(path, "a") as archive, archive.open("allow_pickle.npy", "w") as file:
        np.save(file, np.array(False))
    chex.assert_trees_all_equal(weights.load(path), weights.load())


def test_weights_see_whole_the_sizes_that_they_may_have_been_trained_on(tmp_path):
    weights.save(dataclasses.replace(weights.load(), whole_ops=600), tmp_path / "wide.npz")
    old = next((Path(__file__).parents[2] / "stored" / "v4").rglob("policy.npz"))
    sizes = [weights.load(path).whole_ops for path in (None, tmp_path / "wide.npz", old)]
    assert sizes == [256, 600, 1024]
