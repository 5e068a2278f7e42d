"""The paper's three targets. It gives no constants, so each table's are calibrated.

They are set so that the paper's list scheduler, which takes any free device, keeps on average the
share of its speedup that it keeps in that table.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize

from experiments.harness.runs import Run
from experiments.paper.presets import NUM_DEVICES
from experiments.peers import free_device
from jaxsched import Graph, Hardware, Schedule
from jaxsched.search.targets import simulated

NAMES = ("noisy", "bandwidth", "latency")
# List scheduling's speedup on the proxy, and then on each target.
_PUBLISHED = {"single": (3.23, 2.75, 1.02, 1.74), "real": (2.74, 2.51, 0.89, 1.43)}
_NOISE_DRAWS = 10  # one draw of the runtimes would swamp the differences between methods
_LIST_DRAWS = 30
_MINOR_TERM = 0.1  # in the paper, one term of the linear model only dominates the other
_SEARCHED = {"noisy": (0.0, 3.0), "bandwidth": (0.0, 100.0), "latency": (0.0, 100.0)}


class Target(NamedTuple):
    """One of `NAMES`, at a strength: the sigma of log-normal runtimes, or else mean runtimes for
    a mean transfer."""

    name: str
    strength: float
    minor_term: float = 0.0

    def speedups(
        self, graph: Graph, schedules: Sequence[Schedule]
    ) -> Float[np.ndarray, "draws schedules"]:
        """Returns each schedule's speedup over one device, for each draw of the runtimes."""
        hardware = self.hardware(graph)
        return np.array(
            [
                true.total_runtime / simulated.replay_all(true, hardware, schedules)
                for true in self._truths(graph)
            ]
        )

    def best_speedup(self, graph: Graph, schedules: Sequence[Schedule]) -> float:
        """Returns the speedup of the schedule that is fastest here."""
        return float(self.speedups(graph, schedules).max(axis=1).mean())

    def hardware(self, graph: Graph) -> Hardware:
        """Returns what transfers cost."""
        major = self.strength * (self.name != "noisy")
        minor = self.minor_term * major
        return simulated.links(
            graph, *((major, minor) if self.name == "latency" else (minor, major))
        )

    def _truths(self, graph: Graph) -> list[Graph]:
        if self.name != "noisy":
            return [graph]
        rng = np.random.default_rng(0)
        return [simulated.with_noise(graph, self.strength, rng) for _ in range(_NOISE_DRAWS)]


def list_schedules(graph: Graph) -> list[Schedule]:
    """Returns the draws of the paper's list scheduler that the targets are calibrated on."""
    return free_device.sample(graph, NUM_DEVICES, _LIST_DRAWS, seed=0)


def calibrate(run: Run, table: str, graphs: Sequence[Graph]) -> list[Target]:
    """Returns the targets for the test graphs of a table, or none if the table has none."""
    if table not in _PUBLISHED:
        return []
    (on_proxy, *published), minor_term = (
        _PUBLISHED[table],
        run.choose(smoke=0.0, cpu=0.0, paper=_MINOR_TERM),
    )
    lists = [list_schedules(graph) for graph in graphs]

    def solve(name: str, share: float) -> Target:
        def surplus(strength: float) -> float:
            target = Target(name, strength, minor_term)
            kept = [target.speedups(*pair).mean() for pair in zip(graphs, lists, strict=True)]
            return float(np.sum(kept) / sum(drawn[0].speedup for drawn in lists) - share)

        low, high = _SEARCHED[name]
        is_reachable = surplus(high) < 0
        return Target(
            name, optimize.brentq(surplus, low, high) if is_reachable else high, minor_term
        )

    return [solve(name, speedup / on_proxy) for name, speedup in zip(NAMES, published, strict=True)]
