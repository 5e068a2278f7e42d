"""What a sampler is given and what it returns."""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int, Shaped

from jaxsched.gflownet.layouts.choice import MAX_DENSE_OPS
from jaxsched.gflownet.padded import padding
from jaxsched.gflownet.padded.tensors import Costs, PaddedGraph, Plan, Problem
from jaxsched.gflownet.policies import weights
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.gflownet.reward import OwnReward
from jaxsched.problem import bounds, constraints
from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import Machine
from jaxsched.runtime import batching, sharding, trees
from jaxsched.utils.files import PathLike

_Value = TypeVar("_Value")


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """One graph on one machine, with the caller's settings for the samplers."""

    graph: Graph
    machine: Machine
    temperature: float | None = None
    checkpoint: PathLike | None = None
    time_limit: float | None = None
    is_small: bool = False  # so that compiling its kernels well would cost more than it saves
    own_policy: Any = None  # a `Policy` or an `OwnPolicy`, in place of `checkpoint`
    active_search: int = 0
    corrections: int = 0
    own_reward: OwnReward | None = None  # in a sweep
    all_devices: Mesh = dataclasses.field(default_factory=sharding.default_mesh)

    @functools.cached_property
    def mesh(self) -> Mesh:
        """The devices for kernels that hold the whole graph. A large one needs a CPU's gathers."""
        is_large = self.problem.shape[0] > MAX_DENSE_OPS and not sharding.is_cpu(self.all_devices)
        return (sharding.host_mesh() if is_large else None) or self.all_devices

    @functools.cached_property
    def problem(self) -> Problem:
        """The padded problem, on the host."""
        return padding.pad(self.graph, self.machine)

    @functools.cached_property
    def structure(self) -> PaddedGraph:
        """The padded graph, on every device of `mesh`."""
        graph, is_default = (
            self.problem.graph,
            self.mesh.size == 1 and self.mesh is self.all_devices,
        )
        return jax.device_put(graph) if is_default else sharding.place(graph, self.mesh)

    @functools.cached_property
    def policy(self) -> Policy:
        """The caller's policy or that of `checkpoint`, on every device."""
        return sharding.place(self.own_policy or weights.load(self.checkpoint), self.all_devices)

    @functools.cached_property
    def units(self) -> padding.Units:
        """What 1.0 in the padded problem means to the user."""
        return padding.units(self.graph, self.machine)

    @functools.cached_property
    def lower_bound(self) -> float:
        """On the makespan, in the user's unit."""
        return bounds.lower_bound(self.graph, self.machine)

    @property
    def bound(self) -> float:
        """The lower bound on the makespan, in the padded problem's unit."""
        return self.lower_bound / self.units.time

    @property
    def is_beyond_masks(self) -> bool:
        """Whether only the host can tell if a schedule fits in memory."""
        return constraints.is_beyond_masks(self.graph, self.machine)

    @property
    def frees_memory(self) -> bool:
        """Whether ops free memory that others wait for, as in a pipeline."""
        return self.problem.graph.memory is not None and bool((self.graph.memory < 0).any())

    @property
    def nominal(self) -> Costs:
        """The costs that the caller gave, as a stack of one variant."""
        return trees.stack([self.problem.costs])

    @property
    def lanes(self) -> int:
        """The most schedules for each device to work on at once."""
        return batching.lanes(*self.problem.shape, self.mesh)


def once_per_job(function: Callable[[Job], _Value]) -> Callable[[Job], _Value]:
    """Remembers what `function` returns, for as long as the job lives."""
    known: weakref.WeakKeyDictionary[Job, _Value] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def remembering(job: Job) -> _Value:
        if job not in known:
            known[job] = function(job)
        return known[job]

    return remembering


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


class Stopped(KeyboardInterrupt):
    """Ctrl-C reached a sampler that had found `pool` by then."""

    def __init__(self, pool: Pool) -> None:
        super().__init__()
        self.pool = pool


class Sampler(Protocol):
    """Finds schedules."""

    def __call__(self, job: Job, variants: Costs, request: Request) -> Pool:
        """Returns schedules for each of the stacked `variants`."""
