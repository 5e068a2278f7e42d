import dataclasses
import json
import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsched
from jaxsched import InputError, ModelConfig, TrainConfig
from tests import oracles

CONFIG = TrainConfig(
    steps=60,
    model=ModelConfig(layers=1, width=8),
    graphs_per_step=1,
    trajectories=32,
    num_devices=2,
    learning_rate=0.03,
    min_temperature=0.5,
)


def few_on_device_1(problem, trajectories, temperature):
    return -jnp.sum(trajectories.device == 1, axis=1) / temperature


@pytest.mark.slow
def test_training_follows_it_and_a_folder_knows_it_again(diamond, tmp_path):
    def train(log_reward):
        hardware = jaxsched.Hardware(speeds=[0.5, 1])
        config = dataclasses.replace(CONFIG, hardware=hardware)
        return jaxsched.train(tmp_path, config, graphs=[diamond], log_reward=log_reward)

    train(few_on_device_1)
    first, *_, last = map(json.loads, (tmp_path / "metrics.jsonl").read_text().splitlines())
    # Under R/Z, 0.5 ops of 4 are there. The paper's reward would put most of them on it.
    assert first["fixed_log_reward"] < -3 and last["fixed_log_reward"] > -1.6
    assert train(lambda *given: few_on_device_1(*given)).exists()
    for other in (None, lambda *given: 2 * few_on_device_1(*given)):
        with pytest.raises(InputError, match="another log_reward"):
            train(other)


@pytest.mark.slow
def test_a_corrected_sweep_samples_in_proportion_to_it(diamond):
    logs = np.array([-len(lists[1]) / 0.5 for lists in oracles.all_schedules(diamond, 2)])
    options = {"num_devices": 2, "samples": 1024, "corrections": 30}
    (row,) = jaxsched.sweep(diamond, 0.5, log_reward=few_on_device_1, **options).rows
    assert row["log_z"] == pytest.approx(math.log(np.exp(logs).sum()), abs=0.2)
    assert row["mean_log_reward"] == pytest.approx(np.average(logs, weights=np.exp(logs)), abs=0.2)


@pytest.mark.parametrize(
    ("changes", "log_reward", "message"),
    [
        ({"loss": "ppo"}, few_on_device_1, "needs loss=variance or trajectory_balance"),
        ({"local_search": 5}, few_on_device_1, "give it or log_reward"),
        ({}, 3, "must take a problem"),
        ({}, lambda *_: 0.0, "one number for each of the 2 trajectories"),
    ],
)
def test_one_that_cannot_be_used_is_refused(diamond, tmp_path, changes, log_reward, message):
    config = dataclasses.replace(CONFIG, **changes)
    with pytest.raises(InputError, match=message):
        jaxsched.train(tmp_path / "run", config, graphs=[diamond], log_reward=log_reward)
    assert not (tmp_path / "run").exists()
