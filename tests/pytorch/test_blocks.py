import pytest
import torch
from torch import nn

from jaxsched import InputError, pytorch
from jaxsched.pytorch.model.chain import Microbatch


class Tower(nn.Module):
    """`flaw` names a way in which it is more than its blocks in turn."""

    def __init__(self, flaw=None):
        super().__init__()
        self.flaw, self.out, self.norm = flaw, nn.Linear(4, 2), nn.BatchNorm1d(4, affine=False)
        self.blocks = nn.ModuleList(nn.Bilinear(4, 4, 4) for _ in range(3))
        self.front, self.offset = nn.Linear(4, 4), nn.Parameter(torch.randn(4))

    def forward(self, inputs, shift=0):
        early = x = self.front(inputs) + self.offset
        for block in self.blocks[:2] if self.flaw == "skips" else self.blocks:
            y = block(x, early if self.flaw == "side input" else inputs.sin() + shift)
            x = x + y if self.flaw == "residual" else y
        x = x + early if self.flaw == "long skip" else x
        x = x + self.blocks[0].bias if self.flaw == "borrows" else x
        return self.out(self.norm(x))


def test_the_layers_in_turn_are_the_model():
    model, inputs = Tower(), torch.randn(5, 4)
    chain = pytorch.by_blocks(model, inputs)
    parts = {name: set(layer.parts()) for name, layer in chain.layers.items()}
    assert (parts["embedding"], parts["head"]) == ({"front", "offset"}, {"out", "norm"})
    context, value = chain.context(Microbatch(inputs, None, {"shift": 2}), inputs.device), inputs
    for layer in chain.layers.values():
        value = layer(value, context)
    assert model.norm.num_batches_tracked == 1
    torch.testing.assert_close(value, model(inputs, shift=2))


@pytest.mark.parametrize(
    ("flaw", "message"),
    [
        ("skips", "each block of blocks once and in turn"),
        ("side input", "other arguments depend on weights"),
        ("residual", "not just the output of the one before"),
        ("long skip", "also depends on what came before"),
        ("borrows", "a block's weights outside that block"),
    ],
)
def test_a_model_that_is_more_than_its_blocks_in_turn_is_refused(flaw, message):
    with pytest.raises(InputError, match=message):
        pytorch.by_blocks(Tower(flaw), torch.randn(5, 4))


def test_the_blocks_must_be_a_list():
    with pytest.raises(InputError, match=r"one of \['blocks'\]"):
        pytorch.by_blocks(Tower(), torch.randn(5, 4), blocks="front")


class Sharing(nn.Linear):
    def forward(self, hidden, shared):
        return super().forward(hidden) * shared.setdefault("first", hidden)


class WithSharedDict(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Linear(2, 2), nn.Linear(2, 2)
        self.layers = nn.ModuleList(Sharing(2, 2) for _ in range(3))

    def forward(self, inputs):
        hidden, shared = self.first(inputs), {}
        for block in self.layers:
            hidden = block(hidden, shared)
        return self.last(hidden)


def test_blocks_that_pass_something_on_through_an_argument_are_refused():
    inputs = torch.ones(1, 2)
    chain = pytorch.by_blocks(WithSharedDict(), inputs)
    with pytest.raises(InputError, match=r"layers\.0 changes one of its arguments"):
        pytorch.profile_layers(chain, inputs, inputs, nn.functional.mse_loss)
