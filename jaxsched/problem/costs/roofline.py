"""The cost model for ONNX and JAX ops that nobody has timed: a roofline for one CPU core."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

EDITION = 4  # logs hold it; raise it with any change to what an op costs
FLOPS_PER_SECOND = 5e10
BYTES_PER_SECOND = 1e10
OVERHEAD_SECONDS = 1e-6
DOMINANT_SHARE = 0.6  # of the time in one op: clear of two like loops, which can run side by side


class Tensor(NamedTuple):
    """An op's input or output."""

    shape: tuple[int, ...]
    item_bytes: float

    @property
    def elements(self) -> int:
        """How many it has."""
        return math.prod(self.shape)

    @property
    def bytes(self) -> int:
        """Its size."""
        return math.ceil(self.elements * self.item_bytes)

    def axis(self, index: int) -> int:
        """Returns the length of an axis, or 1 if there is none such."""
        return self.shape[index] if -len(self.shape) <= index < len(self.shape) else 1


ABSENT = Tensor((0,), 0)  # an optional input that is left out


class OpCall(NamedTuple):
    """One op, in terms that ONNX and JAX share."""

    inputs: Sequence[Tensor]
    outputs: Sequence[Tensor]
    settings: Mapping[str, Any]  # its attributes or parameters
    traffic: int  # the bytes of all its tensors

    def input(self, index: int) -> Tensor:
        """Returns an input, which may be absent."""
        return self.inputs[index] if index < len(self.inputs) else ABSENT

    @property
    def output(self) -> Tensor:
        """The first output."""
        return self.outputs[0] if self.outputs else ABSENT


class Work(NamedTuple):
    """What an op has to do."""

    flops: float
    bytes: float


def seconds(flops: float, bytes_moved: float) -> float:
    """Returns the time of an op that is bound by either its arithmetic or its memory traffic."""
    return OVERHEAD_SECONDS + max(flops / FLOPS_PER_SECOND, bytes_moved / BYTES_PER_SECOND)
