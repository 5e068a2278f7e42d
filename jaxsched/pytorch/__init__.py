"""Profiles a PyTorch model, and runs a pipeline's plan. It needs the `torch` extra."""

from jaxsched.utils.errors import require

require("torch", "torch")

from jaxsched.pytorch.links import measure_links  # noqa: E402
from jaxsched.pytorch.profiling import profile_layers  # noqa: E402
from jaxsched.pytorch.ranks import Rank, fastest_plan  # noqa: E402

__all__ = ["Rank", "fastest_plan", "measure_links", "profile_layers"]
