"""A model with the devices of its stages: all that stays fixed while cuts are searched."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from jaxsched.pipelines import costs as pricing
from jaxsched.pipelines import replay
from jaxsched.pipelines.costs import FORWARD, WHOLE, Cuts, StageCosts
from jaxsched.pipelines.layers import Layers
from jaxsched.problem.hardware import Machine


@dataclasses.dataclass(frozen=True)
class Placement:
    """Each device has equally many stages."""

    layers: Layers
    machine: Machine
    homes: list[int]
    microbatches: int
    recomputable: Bool[np.ndarray, "layers"]

    @property
    def actions(self) -> int:
        """The most that a step has."""
        return 3 * len(self.homes) * self.microbatches

    def costs(self, cuts: Cuts) -> StageCosts:
        """Returns what the stages cost under each way to cut."""
        return pricing.stage_costs(self.layers, self.machine, self.homes, self.microbatches, cuts)

    def loads(self, costs: StageCosts) -> Float[np.ndarray, "batch devices"]:
        """Returns each device's time for one microbatch."""
        return (costs.time[:, FORWARD] + costs.time[:, WHOLE])[:, grid(self.homes)].sum(axis=1)

    def least_memory(
        self, costs: StageCosts, in_flight: Float[np.ndarray, "stages"] | float = 1
    ) -> Float[np.ndarray, "batch devices"]:
        """Returns each device's peak with that many microbatches in each stage."""
        stages = grid(self.homes)
        taken = (costs.memory[:, FORWARD] * in_flight)[:, stages].cumsum(axis=1)
        return np.maximum(costs.held + (taken + costs.rebuilt[:, stages]).max(axis=1), costs.update)

    def excess(self, peaks: Float[np.ndarray, "batch devices"]) -> Float[np.ndarray, "batch"]:
        """Returns the memory above the limits, over all devices. It is 0 if they fit."""
        above = np.maximum(peaks - self.machine.memory, 0).sum(axis=1)
        return np.where(replay.fits(peaks, self.machine), 0, above)


def grid(homes: list[int]) -> np.ndarray:
    """Returns each device's stages in a column, from first to last."""
    return np.argsort(homes, kind="stable").reshape(max(homes) + 1, -1).T
