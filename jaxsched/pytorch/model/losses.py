"""Losses whose microbatches count by their tokens."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxtyping import Float, Int
from torch import Tensor, nn

LossFunction = Callable[[Any, Any], Tensor]
IGNORED = -100  # the label that `cross_entropy` leaves out


@dataclasses.dataclass(frozen=True)
class WeightedLoss:
    """A mean over things of which microbatches hold unlike numbers, such as tokens beside padding.

    Each microbatch then counts by its weight, which gives the whole batch's loss and gradient.

    Attributes:
      mean: The loss of an output and its target.
      weight: How many things of a target that is the mean over.
    """

    mean: LossFunction
    weight: Callable[[Any], Any]

    def __call__(self, output: Any, target: Any) -> Tensor:
        """Returns `mean(output, target)`."""
        return self.mean(output, target)


def _next_token(
    logits: Float[Tensor, "rows tokens vocabulary"], labels: Int[Tensor, "rows tokens"]
) -> Float[Tensor, ""]:
    following = nn.functional.pad(labels[:, 1:], (0, 1), value=IGNORED)
    precise = logits if logits.element_size() >= 4 else logits.float()
    return nn.functional.cross_entropy(precise.flatten(0, 1), following.flatten())


def _count_predicted(labels: Int[Tensor, "rows tokens"]) -> Int[Tensor, ""]:
    return (labels[:, 1:] != IGNORED).sum()


# A causal language model's loss, as Hugging Face has it: the labels are not shifted yet.
next_token_loss = WeightedLoss(_next_token, _count_predicted)
