"""The samplers by name. Each is imported when it is used, so listing them does not load JAX."""

import importlib
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import Hardware

# A caller's own: (graph, hardware, samples, seed) to schedules, or to their device lists.
OwnSampler = Callable[[Graph, Hardware, int, int], Iterable[Any]]


OPTIONAL = ("temperature", "checkpoint", "policy", "time_limit", "active_search", "corrections")


class Method(NamedTuple):
    """A sampler, and how hedging and adaptive search may use it."""

    module: str  # below `jaxsched`
    function: str = "sample"  # which implements `interface.Sampler`
    steerable: bool = True  # cheap enough to run on many guesses at the hardware
    refines: bool = False  # its schedules may come from local search
    takes: tuple[str, ...] = ()  # those of `OPTIONAL` that it obeys
    arguments: tuple = ()  # that the function takes first

    def sample(self, job: Any, variants: Any, request: Any) -> Any:
        """Implements `interface.Sampler`."""
        module = importlib.import_module(f"jaxsched.{self.module}")
        return getattr(module, self.function)(*self.arguments, job, variants, request)


METHODS = {
    "auto": Method(
        "solvers.auto", refines=True, takes=("temperature", "checkpoint", "policy", "time_limit")
    ),
    "gflownet": Method("solvers.gflownet", takes=OPTIONAL),
    "list": Method("solvers.heuristics.list_scheduling"),
    "random_list": Method("solvers.heuristics.noisy_list"),
    "heft": Method("solvers.heuristics.heft"),
    "brkga": Method("solvers.brkga", steerable=False),
    "ppo": Method("solvers.ppo", steerable=False, takes=("temperature", "checkpoint")),
    "cpsat": Method("solvers.cpsat.solver", steerable=False, takes=("time_limit",)),
}


def method(sampler: str | OwnSampler) -> Method:
    """Returns the method of a name in `METHODS`, or of a caller's function."""
    return Method("solvers.own", arguments=(sampler,)) if callable(sampler) else METHODS[sampler]
