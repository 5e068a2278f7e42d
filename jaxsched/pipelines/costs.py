"""What the stages of a pipeline cost, for a batch of ways to cut its layers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsched.pipelines.layers import TIMES, Layers
from jaxsched.problem.hardware import Machine

FORWARD, INPUT, WEIGHT, WHOLE = range(4)  # the kinds of action, as in `order.KINDS`


class Cuts(NamedTuple):
    """A batch of ways to cut the layers into stages."""

    counts: Int[np.ndarray, "batch stages"]  # of the layers in each stage
    recomputed: Bool[np.ndarray, "batch layers"]

    @classmethod
    def single(cls, counts: Any, recomputed: Any = False) -> "Cuts":
        """Returns a batch of one."""
        return cls(np.array([counts]), np.zeros((1, sum(counts)), bool) | recomputed)

    @classmethod
    def join(cls, batches: Sequence["Cuts"]) -> "Cuts":
        """Returns them as one batch."""
        return cls(*map(np.concatenate, zip(*batches, strict=True)))

    def rows(self, index: Any) -> "Cuts":
        """Returns those at `index`, which is a list or an array."""
        return Cuts(self.counts[index], self.recomputed[index])


class StageCosts(NamedTuple):
    """For each way to cut."""

    time: Float[np.ndarray, "batch kinds stages"]
    memory: Float[np.ndarray, "batch kinds stages"]  # that an action adds to its device
    delay: Float[np.ndarray, "batch kinds stages"]  # until the next stage has what it sends
    held: Float[np.ndarray, "batch devices"]  # throughout the step
    rebuilt: Float[np.ndarray, "batch stages"]  # held only during a backward that recomputes
    can_split: Bool[np.ndarray, "batch stages"]  # a stage that recomputes cannot
    update: Float[np.ndarray, "batch devices"]  # all that is held during the optimiser's step


def stage_costs(
    layers: Layers, machine: Machine, homes: Sequence[int], microbatches: int, cuts: Cuts
) -> StageCosts:
    """Adds the layers up, as PyTorch runs them: the first stage's `W` is its whole backward."""
    ends, home, columns = cuts.counts.cumsum(axis=1), np.array(homes), layers.columns
    starts = (ends - cuts.counts + len(layers.rows) * np.arange(len(ends))[:, None]).ravel()

    def by_stage(values: np.ndarray, how: np.ufunc = np.add) -> Float[np.ndarray, "batch stages"]:
        every_row = np.broadcast_to(values, cuts.recomputed.shape).ravel()
        return how.reduceat(every_row, starts).reshape(ends.shape)

    times = [columns[name] for name in TIMES]
    times[WHOLE] = times[WHOLE] + cuts.recomputed * times[FORWARD]
    time = np.stack(list(map(by_stage, times)), axis=1) / machine.speeds[home]
    taken = by_stage(np.where(cuts.recomputed, layers.input_sizes, columns["activation_memory"]))
    retained = by_stage(columns["retained_memory"])
    time[:, INPUT, 0], time[:, WEIGHT, 0], retained[:, 0] = 0, time[:, WHOLE, 0], taken[:, 0]

    last, crosses = ends[:, :-1] - 1, home[:-1] != home[1:]
    size, delay = columns["size"][last], np.zeros_like(time)
    delay[:, FORWARD, :-1] = machine.transfer(size, home[:-1], home[1:])
    delay[:, [INPUT, WHOLE], 1:] = machine.transfer(size, home[1:], home[:-1])[:, None]
    time[:, FORWARD, 1:] += machine.overhead * crosses
    time[:, [INPUT, WHOLE], :-1] += machine.overhead * crosses

    here = home[:, None] == np.arange(len(machine.speeds))
    buffers = microbatches * columns["buffer_memory"][last]
    lasting = by_stage(columns["weight_memory"]) @ here + buffers @ here[:-1] + buffers @ here[1:]
    working = (by_stage(columns["working_memory"], np.maximum)[..., None] * here).max(axis=1)
    return StageCosts(
        time=time,
        memory=np.stack([taken, retained - taken, -retained, -taken], axis=1),
        delay=delay,
        held=lasting + working,
        rebuilt=by_stage(cuts.recomputed * columns["activation_memory"], np.maximum),
        can_split=layers.can_split & ~by_stage(cuts.recomputed, np.logical_or),
        update=lasting + by_stage(columns["update_memory"]) @ here,
    )
