"""The shape of a policy network."""

import dataclasses

from jaxsched.problem import limits
from jaxsched.problem.errors import check_choice, check_integer

POLICIES = ("cached", "stepwise")


@dataclasses.dataclass(frozen=True)
class ModelConfig:
    """Which policy, and how large.

    Attributes:
      policy: `cached` encodes once per schedule; `stepwise`, the paper's, at every step.
      layers: Topoformer layers.
      width: The size of an op's embedding.
      heads: Attention heads for each of the seven masks.
      head_size: The size of each head.
      num_devices: The most devices that `stepwise` serves. `cached` serves any number.
    """

    policy: str = "cached"
    layers: int = 2
    width: int = 56
    heads: int = 1
    head_size: int = 8
    num_devices: int = 4

    def __post_init__(self) -> None:
        check_choice("policy", self.policy, POLICIES)
        for name in ("layers", "width", "heads", "head_size"):
            check_integer(name, getattr(self, name), 1, 4096)
        check_integer("num_devices", self.num_devices, 1, limits.MAX_DEVICES)
