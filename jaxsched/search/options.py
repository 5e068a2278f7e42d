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
from jaxsched.problem.graph import Graph, check_graph, states_output_sizes
from jaxsched.problem.hardware import PROXY, Hardware, Machine
from jaxsched.runtime import buckets
from jaxsched.search import defaults, registry
from jaxsched.search.registry import Method, OwnSampler
from jaxsched.search.surrogate.prior import HardwarePrior
from jaxsched.solvers.interface import Job
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, brief, check_choice, check_integer, check_number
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
        }
        for name in ("temperature", "time_limit"):
            if (value := getattr(self, name)) is not None:
                plain[name] = check_number(name, value, positive=True)
        vars(self).update(plain)  # NumPy's scalars become Python's
        if self.checkpoint is not None:
            weights.load(self.checkpoint)
        if self.policy is not None:
            self._check_policy()
        if callable(self.sampler) and self.temperature is not None:
            warnings.warn(
                "temperature does not reach a sampler of your own; pass a policy instead",
                stacklevel=2,
            )

    def _check_policy(self) -> None:
        if not callable(self.policy):
            raise InputError(
                f"policy must take a problem and a temperature, not be {brief(self.policy)}"
            )
        if self.checkpoint is not None:
            raise InputError("give policy or checkpoint, not both")
        if self.sampler not in ("auto", "gflownet"):
            raise InputError("policy needs the sampler auto or gflownet")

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
        check_samples(check_graph(graph), self.samples)
        machine = constraints.machine_for([graph], self.hardware, self.num_devices)
        if constraints.is_limited(machine):
            _warn_of_uncounted_memory(graph, machine)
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
        )


def check_samples(graph: Graph, samples: int) -> None:
    """Refuses more schedules of `graph` than fit in memory."""
    check_integer("samples", samples, 1, limits.MAX_SAMPLES)
    if samples * graph.num_ops > limits.MAX_SAMPLED_OPS:
        raise InputError(
            f"{samples:,} samples of {graph.num_ops:,} ops is past the limit of "
            f"{limits.MAX_SAMPLED_OPS:,} for their product"
        )


def _warn_of_uncounted_memory(graph: Graph, machine: Machine) -> None:
    has_memory = graph.memory.any() or (machine.lifetimes and graph.output_sizes.any())
    if states_output_sizes(graph) and not machine.lifetimes:
        effect = "counts only the ops' memory" if has_memory else "has no effect"
        warnings.warn(
            f"the memory limit {effect}: it leaves out their outputs, of up to "
            f"{graph.output_sizes.max():.6g} each; --lifetimes (lifetimes=True) counts those too",
            stacklevel=3,
        )
    elif not has_memory:
        warnings.warn(
            "the memory limit has no effect, since no op has any memory; --memory_attr names "
            "the attribute that holds it",
            stacklevel=3,
        )
