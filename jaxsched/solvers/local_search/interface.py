"""What a method of local search and a stopping criterion are."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import UInt32

from jaxsched.runtime import host
from jaxsched.solvers.evaluator.rule import Timing

Best = UInt32[np.ndarray, "2 ops"]  # a schedule's order, and the device of each step


class Found(NamedTuple):
    """The best schedule that a chain has met."""

    order: UInt32[np.ndarray, "ops"]
    device: UInt32[np.ndarray, "ops"]  # of each step
    cost: float  # what the chain minimises, as `rule.penalised` has it
    makespan: float  # penalised likewise


class SearchMethod(Protocol):
    """One chain of a search. Its work is counted in the time of a move of annealing."""

    @property
    def best(self) -> Found:
        """Never worse than the start, once it has advanced. Another thread may read it."""

    def advance(self, work: int, progress: float) -> int:
        """Does about that much work, at that share of the whole search. Returns what it did."""


class StoppingCriterion(Protocol):
    """Says how far a search has come."""

    def progress(self, work: int) -> float:
        """Returns the share that is over once a chain has done `work`. At 1 it stops."""


@host.inlined
def store(timing: Timing, best: Best) -> None:
    """Copies a schedule."""
    for step in range(len(timing.order)):
        best[0, step], best[1, step] = timing.order[step], timing.at[timing.order[step]].device
