import pytest
import torch
from torch import nn

from jaxsched import InputError, pytorch
from jaxsched.pipelines import layers
from tests.pytorch.models import language_model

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


def test_a_module_must_return_tensors():
    silent = nn.Identity()
    silent.forward = lambda _: None
    with pytest.raises(InputError, match="'0' must return tensors"):
        profile([silent, block()])


def test_only_tied_layers_state_shared_memory():
    tied = block()
    assert [row["shared_memory"] for row in profile([tied, block(), tied])] == [WEIGHT, 0, WEIGHT]


def estimate(modules, inputs, **rates):
    return pytorch.estimate_layers(modules, inputs, None, lambda y, _: y.sum(), **rates)


def test_an_estimate_counts_operations_by_hand_and_memory_as_a_profile_does():
    with torch.device("meta"):
        modules, inputs = [block(), block(), nn.Tanh()], torch.ones(ROWS, WIDTH)
    _, row, _ = estimate(modules, inputs, flops_per_second=2, bytes_per_second=1e30)
    product = ROWS * WIDTH * WIDTH
    assert [row[name] / product for name in layers.TIMES] == pytest.approx([1, 1, 1, 2])
    _, row, _ = estimate(modules, inputs, flops_per_second=1e30, bytes_per_second=1)
    assert row["forward"] == pytest.approx(4 * TENSOR + WEIGHT) and row["estimated"] == 1
    _, measured, _ = profile([block(), block(), nn.Tanh()])
    assert {n: row[n] for n in layers.AMOUNTS if n in row} == {
        n: measured[n] for n in layers.AMOUNTS if n in row
    }
    with pytest.raises(InputError, match="use estimate_layers"):
        profile(modules)


def test_a_language_model_is_estimated_without_its_weights():
    tokens, loss = torch.zeros(2, 16, dtype=int), pytorch.next_token_loss
    measured = pytorch.profile_layers(language_model("llama"), tokens, tokens, loss, repeats=1)
    with torch.device("meta"):
        model = language_model("llama")
    rates = {"flops_per_second": 1e9, "bytes_per_second": 1e9}
    estimated = pytorch.estimate_layers(model, tokens, tokens, loss, **rates)
    assert [row["name"] for row in estimated] == [
        "embedding",
        *(f"model.layers.{n}" for n in range(3)),
        "head",
    ]
    for ours, theirs in zip(estimated, measured, strict=True):
        assert all(
            ours[name] == theirs[name] for name in ("weight_memory", "size", "shared_memory")
        )
        assert ours["activation_memory"] == pytest.approx(theirs["activation_memory"], rel=0.15)
