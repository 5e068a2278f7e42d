"""Profiles a PyTorch model, and runs a pipeline's plan. It needs the `torch` extra."""

from jaxsched.utils.errors import require

require("torch", "torch")

from jaxsched.pytorch.measuring.estimating import estimate_layers  # noqa: E402
from jaxsched.pytorch.measuring.links import measure_links  # noqa: E402
from jaxsched.pytorch.measuring.profiling import profile_layers  # noqa: E402
from jaxsched.pytorch.model.blocks import by_blocks  # noqa: E402
from jaxsched.pytorch.model.losses import WeightedLoss, next_token_loss  # noqa: E402
from jaxsched.pytorch.running.ranks import Rank, fastest_plan  # noqa: E402

__all__ = [
    "Rank",
    "WeightedLoss",
    "by_blocks",
    "estimate_layers",
    "fastest_plan",
    "measure_links",
    "next_token_loss",
    "profile_layers",
]
