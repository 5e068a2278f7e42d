"""Scores a set of candidates as the paper's tables do."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from jaxsched.core import metrics, padding
from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import Hardware, expand
from jaxsched.problem.result import Result
from jaxsched.problem.schedule import linearise, replay, speedup
from jaxsched.targets import simulated


def evaluate(
    result: Result, targets: Sequence[str] | None = None, *, seed: int = 0
) -> dict[str, float]:
    """Returns the candidates' speedups and diversity.

    Args:
      result: The candidates.
      targets: Names of simulated targets. By default, all that apply to the graph.
      seed: Decides the true runtimes of `noisy_runtimes`.

    Returns:
      `best` and `mean`, the speedups under the result's own hardware model; the best speedup on
      each target, under its name; and the mean pairwise distances `ged`, `d_inv` and `d_sen`.
    """
    graph, candidates = result.graph, result.candidates
    if targets is None:
        targets = [n for n in simulated.NAMES if n != "bandwidth_limited" or graph.sizes.any()]
    speedups = [candidate.speedup for candidate in candidates]
    scores = {"best": max(speedups), "mean": float(np.mean(speedups))}
    for name in targets:
        makespans = simulated.makespans(simulated.SimulatedTarget(graph, name, seed), candidates)
        scores[name] = speedup(graph, float(makespans.min()))
    orders, devices = zip(*(linearise(graph, c.devices) for c in candidates), strict=True)
    return scores | diversity(graph, result.num_devices, np.array(orders), np.array(devices))


def diversity(
    graph: Graph,
    num_devices: int,
    order: Int[np.ndarray, "count ops"],
    device: Int[np.ndarray, "count ops"],
) -> dict[str, float]:
    """Returns the measures of `core.metrics`, from the start times that the proxy gives."""
    proxy = expand(Hardware(), num_devices)
    start = replay(graph, proxy, order, device).start / padding.units(graph, proxy).time
    rows = np.arange(len(order))[:, None]
    chains = order[rows, np.argsort(device[rows, order], axis=1, kind="stable")]
    previous = np.full_like(order, -1)
    follows = np.diff(device[rows, chains], axis=1) == 0
    previous[rows, chains[:, 1:]] = np.where(follows, chains[:, :-1], -1)

    count = max(128, padding.power_of_two(len(order)))
    widths = (0, count - len(order)), (0, padding.op_bucket(graph.num_ops) - graph.num_ops)
    padded = (np.pad(part, widths, constant_values=-1) for part in (start, device, previous))
    distances = metrics.diversity(*padded, np.arange(count) < len(order))
    return {name: float(value) for name, value in distances._asdict().items()}
