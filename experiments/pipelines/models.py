"""Small PyTorch models as sequences of layers."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import nn


class TorchWorkload(NamedTuple):
    """A model and one batch."""

    modules: nn.Module
    inputs: torch.Tensor
    target: torch.Tensor
    loss_fn: Callable[[torch.Tensor, torch.Tensor], torch.Tensor]
    microbatches: int
    keywords: Mapping[str, torch.Tensor] = {}

    def microbatch(self) -> "TorchWorkload":
        """Returns the model with the first microbatch."""
        rows = len(self.inputs) // self.microbatches
        keywords = {name: value[:rows] for name, value in self.keywords.items()}
        return self._replace(
            inputs=self.inputs[:rows], target=self.target[:rows], keywords=keywords
        )


def language_model(width: int) -> TorchWorkload:
    """Eight transformer layers, with a vocabulary 64 times their width."""
    vocabulary, microbatches = 64 * width, 4
    modules = [nn.Embedding(vocabulary, width), *(_block(width, 4) for _ in range(8))]
    modules.append(nn.Sequential(nn.LayerNorm(width), nn.Linear(width, vocabulary, bias=False)))
    tokens, labels = torch.randint(vocabulary, (2, 2 * microbatches, width // 2))
    return TorchWorkload(nn.Sequential(*modules), tokens, labels, _cross_entropy, microbatches)


def unlike_layers(width: int) -> TorchWorkload:
    """Convolutions on a large image, and then transformer layers on its few patches."""
    channels, microbatches = width // 4, 6

    def convolution(inputs: int) -> nn.Module:
        return nn.Sequential(nn.Conv2d(inputs, channels, 3, padding=1), nn.GELU())

    patches = nn.Sequential(nn.Conv2d(channels, width, 8, stride=8), nn.Flatten(2), _Transpose())
    modules = [convolution(3), *(convolution(channels) for _ in range(4)), patches]
    modules += [*(_block(width, factor) for factor in (1, 4, 1, 4, 1)), nn.Linear(width, 10)]
    side = max(width // 4, 8)
    images = torch.randn(2 * microbatches, 3, side, side)
    labels = torch.randint(10, (len(images), (side // 8) ** 2))
    return TorchWorkload(nn.Sequential(*modules), images, labels, _cross_entropy, microbatches)


def sleeping(width: int) -> TorchWorkload:
    """Layers that only sleep, for as long as those of a language model would work."""
    unit, microbatches = width * 1.5e-5, 16
    times = [(0.1, 0.1, 0.1), *[(1, 1.2, 0.8)] * 30, (3, 3, 3)]
    modules: list[nn.Module] = [_Sleeper(*(unit * t for t in three)) for three in times]
    inputs, target = torch.randn(2, microbatches, 4)
    return TorchWorkload(
        nn.Sequential(*modules), inputs, target, nn.functional.mse_loss, microbatches
    )


def _block(width: int, factor: int) -> nn.Module:
    return nn.TransformerEncoderLayer(
        width, 4, factor * width, 0, batch_first=True, norm_first=True
    )


def _cross_entropy(logits: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
    return nn.functional.cross_entropy(logits.flatten(0, 1), labels.flatten())


class _Transpose(nn.Module):
    def forward(self, values: torch.Tensor) -> torch.Tensor:
        return values.transpose(1, 2).contiguous()


class _Sleep(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: torch.Tensor, now: float, later: float) -> torch.Tensor:
        time.sleep(now)
        context.later = later
        return values.clone()

    @staticmethod
    def backward(context: Any, slope: torch.Tensor) -> Any:  # type: ignore[override]
        time.sleep(context.later)
        return slope, None, None


class _Sleeper(nn.Module):
    def __init__(self, forward: float, input_gradient: float, weight_gradient: float) -> None:
        super().__init__()
        self._of_input, self._of_weight = (forward, input_gradient), (0, weight_gradient)
        self.weight = nn.Parameter(torch.zeros(4))

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        return _Sleep.apply(values, *self._of_input) + _Sleep.apply(self.weight, *self._of_weight)


WORKLOADS = {"language model": language_model, "unlike layers": unlike_layers, "sleeping": sleeping}
