"""How much each microbatch's loss counts, so that the gradient is the whole batch's."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from jaxsched.pytorch.model.chain import Microbatch
from jaxsched.pytorch.model.losses import IGNORED, LossFunction, WeightedLoss
from jaxsched.utils.errors import InputError, check_number

TOTAL = "num_items_in_batch"  # Hugging Face's keyword for the tokens of all accumulated steps


class Weights(NamedTuple):
    """Of one replica's microbatches."""

    each: list[float]
    counted: set[float]  # under a plain loss, the numbers of labels that count in a row
    total: float | None  # to divide by, in place of their sum


def of_microbatches(
    loss: LossFunction, parts: Sequence[Microbatch], rows: Sequence[int], total: Any
) -> Weights:
    """Returns the weights of a replica that has these `parts`, and was given this `TOTAL`."""
    targets = [part.target for part in parts]
    if isinstance(loss, WeightedLoss):
        total = None if total is None else check_number(TOTAL, float(total), positive=True)
        return Weights([float(loss.weight(target)) for target in targets], set(), total)
    if total is not None:
        raise InputError(f"{TOTAL} needs a WeightedLoss, such as next_token_loss")
    counted = {
        int((target != IGNORED).sum()) / own
        for target, own in zip(targets, rows, strict=True)
        if isinstance(target, Tensor) and target.dtype == torch.int64
    }
    return Weights(list(map(float, rows)), counted, None)


def shares(own: Weights, replicas: Sequence[Weights]) -> list[float]:
    """Returns a factor for each loss, such that the sum over all replicas' is the batch's loss."""
    if len(set[float]().union(*(one.counted for one in replicas))) > 1:
        raise InputError(
            f"the microbatches have unlike numbers of labels other than {IGNORED}, so a mean of "
            "their means is not the batch's; use next_token_loss or a WeightedLoss that counts them"
        )
    if len({one.total for one in replicas}) > 1:
        raise InputError(f"{TOTAL} must be that of all replicas together, and the same on each")
    everyone = [weight for one in replicas for weight in one.each]
    return [weight / (own.total or sum(everyone) or 1) for weight in own.each]
