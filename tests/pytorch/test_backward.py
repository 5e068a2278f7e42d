import pytest
import torch

from jaxsched.pytorch.model import backward
from tests.pytorch.models import WIDTH, Odd


@pytest.mark.parametrize(
    ("kind", "is_put_off"), [("adapter", True), ("reused weights", False), ("checkpointed", False)]
)
def test_the_weights_gradients_are_put_off_wherever_that_is_exact(kind, is_put_off):
    layer, inputs = Odd(kind), torch.randn(3, WIDTH, requires_grad=True)
    expected = torch.autograd.grad(layer(inputs).sum(), [inputs, layer.a.weight])
    halves = backward.split(backward.Backward([layer(inputs)], [torch.ones(3, WIDTH)], [inputs]))
    assert (layer.a.weight.grad is None) == is_put_off
    halves.finish()
    torch.testing.assert_close((*halves.gradients, layer.a.weight.grad), expected)
