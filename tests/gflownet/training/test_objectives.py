"""Each loss must move the policy the right way, on the graphs that it is given."""

import dataclasses
import json

import numpy as np
import pytest

import jaxsched
from jaxsched import Graph, InputError, ModelConfig, TrainConfig
from jaxsched.gflownet.training import optimiser, trainer

WIDE, CHAIN = (
    Graph(dict.fromkeys(range(8), 1), e) for e in ([], zip(range(7), range(1, 8), strict=True))
)
CONFIG = TrainConfig(
    steps=150,
    model=ModelConfig("stepwise", layers=1, width=16, head_size=1, features="relative"),
    graphs_per_step=1,
    trajectories=16,
    learning_rate=1e-2,
    min_temperature=0.25,
    max_temperature=0.25,
    mix="proxy",
    num_devices=4,
)


def speedups(folder):
    lines = (folder / "metrics.jsonl").read_text().splitlines()
    return np.array([json.loads(line)["speedup"] for line in lines])


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"min_temperature": 0.05, "max_temperature": 0.05},
        {"loss": "ppo"},
        {"loss": "ppo", "as_published": True, "entropy_bonus": 1e-3},
        {"loss": "likelihood", "min_temperature": 0.01, "max_temperature": 0.01},
    ],
    ids=["variance", "ppo", "published ppo", "likelihood"],
)
def test_a_network_with_no_rule_learns_to_balance_the_devices(tmp_path, changes):
    config = dataclasses.replace(CONFIG, **changes)
    weights = jaxsched.train(tmp_path, config, graphs=[WIDE])
    sweep = jaxsched.sweep(WIDE, [config.coldest], samples=128, checkpoint=weights)
    assert sweep.speedups.mean() > 3.2  # a uniform policy gets 2.4, and the best is 4


@pytest.mark.slow
def test_training_sees_only_the_graphs_given(tmp_path):
    jaxsched.train(tmp_path, dataclasses.replace(CONFIG, steps=5), graphs=[CHAIN])
    np.testing.assert_allclose(speedups(tmp_path), np.ones(5), rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "shares"),
    [
        ({}, [1 / 10, 0.51, 0.02]),
        ({"as_published": True}, [1, 1, 1]),
        ({"loss": "ppo"}, [1 / 10, 0.1**0.5, 0.1]),
    ],
)
def test_the_rate_warms_up_and_decays_unless_as_published(changes, shares):
    recipe = trainer.recipe(dataclasses.replace(CONFIG, **changes))
    found = optimiser.share_of_peak_rate(recipe, np.array([0, 50, 100]), np.array(100))
    np.testing.assert_allclose(found, shares, rtol=1e-5)


def test_what_only_stepwise_has_is_refused_for_cached(tmp_path):
    with pytest.raises(InputError, match="features=relative needs policy=stepwise"):
        ModelConfig(features="relative")
    with pytest.raises(InputError, match="likelihood needs policy=stepwise"):
        jaxsched.train(tmp_path, TrainConfig(loss="likelihood"))
