"""The shape of a policy network."""

import dataclasses
import math

from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, check_choice, check_integer, check_number, plain

POLICIES = ("cached", "stepwise")
FEATURES = ("paper", "relative")
SHARPEST_TRAINED = math.exp(10)  # training shows `cached` nothing colder
USUAL_SHARPNESS_PER_OP = 20  # at which a policy is first sampled, and is validated
MAX_TRAINING_OPS = 1024  # scoring a trajectory takes memory quadratic in its length
_LARGEST = 4096  # of any size; far past what a device could train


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
      features: What `stepwise` reads: the `paper`'s inputs, or those with times `relative` to when
        the first device falls free, and each ready op's earliest start on each device.
      max_sharpness: Once trained, `cached` is shown no temperature colder than that at which a mean
        runtime added to the makespan costs this much log reward. Beyond it, the same choices only
        get greedier. That beats what it learns there, where it explores too little.
    """

    policy: str = "cached"
    layers: int = 2
    width: int = 56
    heads: int = 1
    head_size: int = 8
    num_devices: int = 4
    features: str = "paper"
    max_sharpness: float = SHARPEST_TRAINED

    def __post_init__(self) -> None:
        vars(self).update({name: plain(value) for name, value in vars(self).items()})
        check_choice("policy", self.policy, POLICIES)
        check_choice("features", self.features, FEATURES)
        if self.features != "paper" and self.policy != "stepwise":
            raise InputError(f"features={self.features} needs policy=stepwise")
        for name in ("layers", "width", "heads", "head_size"):
            check_integer(name, getattr(self, name), 1, _LARGEST)
        check_integer("num_devices", self.num_devices, 1, limits.MAX_DEVICES)
        check_number("max_sharpness", self.max_sharpness, positive=True)
