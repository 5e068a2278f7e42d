"""The paper's three target models (section 5.1), with constants that scale with the graph."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxsched.problem.graph import Graph, with_costs
from jaxsched.problem.hardware import Hardware, expand
from jaxsched.problem.schedule import Schedule, linearise, replay
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, check_choice, check_integer

NAMES = ("noisy_runtimes", "bandwidth_limited", "latency_limited")

# The paper gives no constants. These make list scheduling lose about as much as it does there.
RUNTIME_NOISE = 0.45  # the standard deviation of each runtime's logarithm
MEAN_TRANSFER = 3.4  # mean runtimes to send an edge of mean size
LATENCY = 2.2  # mean runtimes


Steps = tuple[Int[np.ndarray, "count ops"], Int[np.ndarray, "count ops"]]  # orders, and devices


class SimulatedTarget:
    """A target by name: `noisy_runtimes`, `bandwidth_limited` or `latency_limited`.

    Args:
      graph: The graph whose schedules will be measured.
      name: Which target.
      seed: Decides the true runtimes of `noisy_runtimes`, which then stay fixed.
      kinds: Each device's kind, if the graph's runtimes name kinds.
    """

    def __init__(
        self, graph: Graph, name: str, seed: int = 0, *, kinds: Sequence[str] | None = None
    ) -> None:
        check_choice("the target", name, NAMES)
        rng = np.random.default_rng(check_integer("seed", seed, 0, limits.MAX_SEED))
        self._graph, self._hardware = graph, Hardware(kinds=kinds)
        self.identity = f"simulated {name}" + f", seed {seed}" * (name == "noisy_runtimes")
        if name == "noisy_runtimes":
            self._graph = with_noise(graph, RUNTIME_NOISE, rng)
        elif name == "latency_limited":
            self._hardware = links(graph, latency=LATENCY, kinds=kinds)
        elif graph.sizes.any():
            self._hardware = links(graph, transfer=MEAN_TRANSFER, kinds=kinds)
        else:
            raise InputError("bandwidth_limited needs a graph whose edges have sizes")

    def __call__(self, schedule: Schedule) -> float:
        """Returns the schedule's makespan on this target."""
        return float(makespans(self, [schedule])[0])


def makespans(target: SimulatedTarget, schedules: Sequence[Schedule]) -> Float[np.ndarray, "count"]:
    """Measures many schedules in one batch."""
    return replay_all(target._graph, target._hardware, schedules)


def replay_steps(
    target: SimulatedTarget, num_devices: int, steps: Steps
) -> Float[np.ndarray, "count"]:
    """Measures schedules that are already in an order in which they can run."""
    return replay(target._graph, expand(target._hardware, num_devices), *steps).finish.max(axis=1)


def replay_all(
    graph: Graph, hardware: Hardware, schedules: Sequence[Schedule]
) -> Float[np.ndarray, "count"]:
    """Returns the makespans that the schedules have under other costs."""
    machine = expand(hardware, len(schedules[0].devices))
    orders, devices = zip(*(linearise(graph, s.devices) for s in schedules), strict=True)
    return replay(graph, machine, np.array(orders), np.array(devices)).finish.max(axis=1)


def with_noise(graph: Graph, sigma: float, rng: np.random.Generator) -> Graph:
    """Multiplies each runtime by a log-normal factor of mean 1."""
    factors = rng.lognormal(-(sigma**2) / 2, sigma, graph.num_ops)
    return with_costs(graph, graph.runtimes * factors, graph.sizes)


def links(
    graph: Graph, latency: float = 0.0, transfer: float = 0.0, kinds: Sequence[str] | None = None
) -> Hardware:
    """Returns links whose `latency`, and `transfer` of a mean size, are in mean runtimes."""
    mean_runtime = graph.runtimes.mean() or 1.0
    bandwidth = graph.sizes.mean() / (transfer * mean_runtime) if transfer else math.inf
    return Hardware(latency * mean_runtime, bandwidth or math.inf, kinds=kinds)
