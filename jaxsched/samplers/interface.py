"""What a sampler is given and what it returns."""

import dataclasses
import functools
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int, Shaped

from jaxsched.core import batching, padding, sharding, trees
from jaxsched.core.tensors import Costs, PaddedGraph, Plan, Problem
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
    mesh: Mesh = dataclasses.field(default_factory=sharding.default_mesh)

    @functools.cached_property
    def problem(self) -> Problem:
        """The padded problem, on the host."""
        return padding.pad(self.graph, self.machine)

    @functools.cached_property
    def structure(self) -> PaddedGraph:
        """The padded graph, on every device."""
        graph = self.problem.graph
        return jax.device_put(graph) if self.mesh.size == 1 else sharding.place(graph, self.mesh)

    @property
    def nominal(self) -> Costs:
        """The costs that the caller gave, as a stack of one variant."""
        return trees.stack([self.problem.costs])

    @property
    def lanes(self) -> int:
        """The most schedules for each device to work on at once."""
        return batching.lanes(*self.problem.shape, self.mesh)


class Request(NamedTuple):
    """How much to do for each variant of the costs."""

    samples: int  # to draw, or the effort that is worth as many
    seed: int
    keep: int | None = None  # only this many of the best distinct ones are needed; or else all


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

    def __call__(self, job: Job, variants: Costs, request: Request) -> Pool:
        """Returns schedules for each of the stacked `variants`."""
