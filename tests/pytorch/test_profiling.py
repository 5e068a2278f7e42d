"""`experiments.pipelines.in_pytorch` runs the ranks; its test checks their gradients and memory."""

import pytest
import torch
from torch import nn

from jaxsched import InputError, pytorch
from jaxsched.pipelines import layers

ROWS, WIDTH = 32, 64
TENSOR, WEIGHT = 4 * ROWS * WIDTH, 4 * WIDTH * WIDTH


def block():
    return nn.Sequential(nn.Linear(WIDTH, WIDTH, bias=False), nn.Tanh())


def profile(modules, **options):
    inputs = torch.ones(ROWS, WIDTH)
    return pytorch.profile_layers(modules, inputs, None, lambda y, _: y.sum(), repeats=1, **options)


def test_memory_worked_by_hand(tmp_path):
    modules = {
        "frozen": block().requires_grad_(False),
        "first": block(),
        "mid": block(),
        "end": nn.Tanh(),
    }
    frozen, first, middle, _ = rows = profile(modules, path=tmp_path / "layers.csv")
    assert (frozen["weight_memory"], middle["weight_memory"]) == (WEIGHT, 4 * WEIGHT)
    assert frozen["backward"] == first["input_gradient"] == 0 < middle["input_gradient"]
    # The forward keeps the output. The first half adds the gradients of the product and the input.
    assert middle["size"] == middle["activation_memory"] == TENSOR
    assert middle["retained_memory"] == 3 * TENSOR
    assert middle["working_memory"] >= WEIGHT + TENSOR
    assert layers.load(tmp_path / "layers.csv").rows == rows


def test_the_model_and_the_random_state_do_not_change():
    model = nn.Sequential(block(), nn.BatchNorm1d(WIDTH), nn.Dropout())
    state = torch.get_rng_state()
    assert [row["name"] for row in profile(model)] == ["0", "1", "2"]
    assert model[1].num_batches_tracked == 0 and model[0][0].weight.grad is None
    assert torch.equal(torch.get_rng_state(), state)


def test_a_module_must_return_one_tensor():
    with pytest.raises(InputError, match="'0' must return one tensor"):
        profile([nn.GRU(WIDTH, 4), block()])
