"""Makes the `GradScaler` of each rank decide as one scaler of the whole model would."""

from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from jaxsched.utils.errors import InputError


def own_scale(
    scaler: torch.GradScaler | None, module: nn.Module, device: torch.device
) -> float | None:
    """Returns None on a rank that trains nothing, since its scaler is never updated."""
    if not any(weight.requires_grad for weight in module.parameters()):
        return None
    # A scaler must have scaled something before it can unscale.
    return scaler.scale(torch.ones((), device=device)).item() if scaler else 1.0


def agreed(scales: Iterable[float | None]) -> float:
    """Returns the scale of all ranks that have one."""
    found = {scale for scale in scales if scale is not None}
    if len(found) > 1:
        raise InputError(
            f"the ranks' scalers are at {sorted(found)}; give each rank one, and update them alike"
        )
    return found.pop() if found else 1.0


def spread_overflow(module: nn.Module, device: torch.device, group: Any) -> None:
    """Spoils this rank's gradients if any rank's overflowed, so that all skip the step."""
    gradients = [weight.grad for weight in module.parameters() if weight.grad is not None]
    overflows = torch.zeros((), device=device)
    for gradient in gradients:
        overflows += ~gradient.to_dense().isfinite().all()
    dist.all_reduce(overflows, group=group)
    for gradient in gradients if overflows else ():
        gradient.mul_(torch.nan)
