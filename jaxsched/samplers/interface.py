"""What a sampler is given and what it returns."""

import dataclasses
import functools
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxsched.core import batching, padding
from jaxsched.core.padding import Costs, Problem
from jaxsched.core.simulator import Plan
from jaxsched.problem.files import PathLike
from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import Machine


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """One graph on one machine, with the caller's settings for the samplers."""

    graph: Graph
    machine: Machine
    temperature: float | None = None
    checkpoint: PathLike | None = None
    time_limit: float = 10.0

    @functools.cached_property
    def problem(self) -> Problem:
        """The padded problem, with its structure already on the device."""
        structure, costs = padding.pad(self.graph, self.machine)
        # Host arrays are valid on every host; arrays on one host's device are not.
        return Problem(jax.device_put(structure) if jax.process_count() == 1 else structure, costs)

    @property
    def nominal(self) -> Costs:
        """The costs that the caller gave, as a stack of one variant."""
        return batching.stack([self.problem.costs])

    @property
    def lanes(self) -> int:
        """How many schedules to work on at once."""
        return batching.lanes(len(self.problem.costs.runtime), len(self.problem.costs.slowness))


class Pool(NamedTuple):
    """Schedules on the host, in any order and with duplicates."""

    plans: Plan
    variant: Int[np.ndarray, "count"]  # the costs that each was made for
    makespan: Float[np.ndarray, "count"]  # under those costs, in the padded problem's units
    source: Shaped[np.ndarray, "count"]
    bound: Float[np.ndarray, "count"]  # a lower bound that the method proved, in the user's units

    @classmethod
    def of(
        cls, source: str, plans: Plan, makespan: np.ndarray, variant: np.ndarray | int = 0
    ) -> "Pool":
        """Returns the pool of one method's plans."""
        count = len(makespan)
        return cls(
            plans, np.full(count, variant), makespan, np.full(count, source), np.zeros(count)
        )


class Sampler(Protocol):
    """Finds schedules."""

    def __call__(self, job: Job, variants: Costs, count: int, seed: int) -> Pool:
        """Returns schedules for each of the stacked `variants`, at `count` samples' effort."""
