"""The arguments that `schedule`, `Search` and `sweep` share, checked before any work is done."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any

from jaxsched.gflownet.policies import weights
from jaxsched.gflownet.policies.own import ConditionalPolicy, OwnPolicy
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.problem import constraints
from jaxsched.problem.graph import Graph, check_graph
from jaxsched.problem.hardware import PROXY, Hardware
from jaxsched.runtime import buckets
from jaxsched.search import defaults, registry
from jaxsched.search.registry import Method, OwnSampler
from jaxsched.search.surrogate.prior import HardwarePrior
from jaxsched.solvers.interface import Job
from jaxsched.utils import limits
from jaxsched.utils.errors import (
    InputError,
    JaxschedWarning,
    brief,
    check_choice,
    check_integer,
    check_number,
)
from jaxsched.utils.files import PathLike

_SMALL_WORK = 2**17  # samples x padded ops: well under a second of search


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Everything that decides a search but its graph and target. `schedule` explains each."""

    num_devices: int | None = None
    hardware: Hardware = PROXY
    sampler: str | OwnSampler = defaults.SAMPLER
    samples: int = defaults.SAMPLES
    top_k: int = defaults.TOP_K
    temperature: float | None = None
    seed: int = 0
    checkpoint: PathLike | None = None
    hedge: bool = False
    budget: int = defaults.BUDGET
    search: str = defaults.SEARCH
    prior: HardwarePrior = defaults.PRIOR
    log: PathLike | None = None
    time_limit: float | None = None
    policy: ConditionalPolicy | None = None
    active_search: int = 0
    corrections: int = 0

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """Picks the options from a public function's arguments."""
        names = {field.name for field in dataclasses.fields(cls)}
        return cls(**{name: value for name, value in arguments.items() if name in names})

    def __post_init__(self) -> None:
        if not callable(self.sampler):
            check_choice("sampler", self.sampler, registry.METHODS)
        check_choice("search", self.search, defaults.SEARCHES)
        if not isinstance(self.prior, HardwarePrior):
            raise InputError(f"prior must be a jaxsched.HardwarePrior, not {brief(self.prior)}")
        plain: dict[str, float] = {
            "samples": check_integer("samples", self.samples, 1, limits.MAX_SAMPLES),
            "top_k": check_integer("top_k", self.top_k, 1),
            "budget": check_integer("budget", self.budget, 0),
            "seed": check_integer("seed", self.seed, 0, limits.MAX_SEED),
            "active_search": check_integer(
                "active_search", self.active_search, 0, limits.MAX_STEPS
            ),
            "corrections": check_integer(
                "corrections", self.corrections, 0, limits.MAX_CORRECTIONS
            ),
        }
        for name in ("temperature", "time_limit"):
            if (value := getattr(self, name)) is not None:
                plain[name] = check_number(name, value, positive=True)
        vars(self).update(plain)  # NumPy's scalars become Python's
        if self.checkpoint is not None:
            weights.load(self.checkpoint)
        if self.policy is not None:
            self._check_policy()
        self._check_obeyed()

    def _check_obeyed(self) -> None:
        """Refuses an option that the sampler has no use for."""
        takes = self.method.takes
        if self.sampler in ("list", "heft") and getattr(self.hardware, "memory", None) is not None:
            takes += ("time_limit",)  # for repairs, which are all that could take long
        for name in registry.OPTIONAL:
            if getattr(self, name) not in (None, 0) and name not in takes:
                *others, last = (key for key, one in registry.METHODS.items() if name in one.takes)
                raise InputError(
                    f"{name} needs the sampler {', '.join(others)}{' or ' * bool(others)}{last}"
                )

    def _check_policy(self) -> None:
        if not callable(self.policy):
            raise InputError(
                f"policy must take a problem and a temperature, not be {brief(self.policy)}"
            )
        if self.checkpoint is not None:
            raise InputError("give policy or checkpoint, not both")
        if isinstance(self.policy, Policy):
            weights.check_finite(self.policy)

    @functools.cached_property
    def _own_policy(self) -> Policy | OwnPolicy | None:
        if self.policy is None or isinstance(self.policy, Policy):
            return self.policy
        return OwnPolicy.of(self.policy)

    @property
    def method(self) -> Method:
        """The sampler."""
        return registry.method(self.sampler)

    def job(self, graph: Graph) -> Job:
        """Returns what the samplers are given."""
        _check_samples(check_graph(graph), self.samples)
        machine = constraints.machine_for([graph], self.hardware, self.num_devices)
        has_memory = graph.memory.any() or (machine.lifetimes and graph.output_sizes.any())
        if constraints.is_limited(machine) and not has_memory:
            warnings.warn(
                "the memory limit has no effect, since no op has any memory; --memory_attr names "
                "the attribute that holds it, and --lifetimes counts the edges' tensors",
                JaxschedWarning,
                stacklevel=3,
            )
        is_brief = self.sampler == "auto" and self.time_limit is None
        is_small = is_brief and self.samples * buckets.op_bucket(graph.num_ops) <= _SMALL_WORK
        return Job(
            graph,
            machine,
            self.temperature,
            self.checkpoint,
            self.time_limit,
            is_small,
            self._own_policy,
            self.active_search,
            self.corrections,
        )


def _check_samples(graph: Graph, samples: int) -> None:
    """Refuses more schedules of `graph` than fit in memory."""
    if samples * graph.num_ops > limits.MAX_SAMPLED_OPS:
        raise InputError(
            f"{samples:,} samples of {graph.num_ops:,} ops is past the limit of "
            f"{limits.MAX_SAMPLED_OPS:,} for their product"
        )
