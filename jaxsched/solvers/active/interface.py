"""What a chain of active search asks of whatever takes its steps."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Float, Int

from jaxsched.gflownet.padded.tensors import Plan

KEPT = 32  # of each step's samples


class Step(NamedTuple):
    """The numbers that a step takes from the host."""

    seed: Int[Array, ""]
    chain: Int[Array, ""]
    number: Int[Array, ""]
    progress: Float[Array, ""]
    temperature: Float[Array, ""]  # of the policy


class Stepper(Protocol):
    """Takes the steps on one graph. It keeps no chain's state, so that chains can share it."""

    def compile(self, step: Step) -> None:
        """Compiles its kernels."""

    def start(self, step: Step) -> Any:
        """Returns a chain's state before its first step."""

    def advance(self, state: Any, step: Step) -> tuple[Any, Plan, Float[np.ndarray, "kept"]]:
        """Returns the next state, and the step's best samples with their makespans."""
