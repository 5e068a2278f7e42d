"""The exact times and memory of one order, in float64, for many ways to cut at once."""

import numpy as np
from jaxtyping import Bool, Float

from jaxsched.pipelines.costs import INPUT, WHOLE, StageCosts
from jaxsched.pipelines.order import KINDS, Order, StageAction
from jaxsched.problem.hardware import Machine
from jaxsched.utils.errors import InputError

_ROUNDING = 1 + 1e-12  # by which a sum of fractions may seem to pass a limit that it only meets
_NOTHING = -1  # indexes a last row of zeros


class Replay:
    """An order, sorted into waves of actions that wait only for those of earlier waves.

    Attributes:
      order: As given.
      actions: How many it has.
      splits: Whether each stage has a split backward.
    """

    def __init__(self, order: Order) -> None:
        stages = 1 + max(action.stage for row in order for action in row)
        kinds = {kind: number for number, kind in enumerate(KINDS)}
        numbers: dict[StageAction, int] = {}
        self._ranks: list[list[int]] = [[] for _ in order]
        self._waves, entries = [0], list[tuple[int, int, int]]()
        while left := [(r, m) for r, m in zip(order, self._ranks, strict=True) if len(m) < len(r)]:
            for row, done in left:
                action = row[len(done)]
                awaited = [numbers.get(one, len(entries)) for one in needs(action, stages)]
                if max(awaited, default=_NOTHING) < self._waves[-1]:
                    column = kinds[action.kind] * stages + action.stage
                    source = awaited[-1] if awaited and action.kind != "W" else _NOTHING
                    entries.append((column, done[-1] if done else _NOTHING, source))
                    done.append(len(entries) - 1)
                    stage, kind, microbatch = action
                    numbers[StageAction(stage, kind.replace("B", "I"), microbatch)] = done[-1]
            if len(entries) == self._waves[-1]:
                stuck = ", ".join(str(row[len(done)]) for row, done in left)
                raise InputError(f"the order deadlocks, with the ranks waiting at {stuck}")
            self._waves.append(len(entries))
        self._column, self._previous, self._source = np.array(entries).T
        self.order, self.actions = order, len(entries)
        self.splits = np.isin(INPUT * stages + np.arange(stages), self._column)

    def makespans(self, costs: StageCosts) -> Float[np.ndarray, "batch"]:
        """Returns when the last action ends."""
        time, delay = (self._by_action(table) for table in (costs.time, costs.delay))
        finish, arrival = np.zeros((2, len(time) + 1, len(costs.time)))
        for wave in map(slice, self._waves, self._waves[1:]):
            start = np.maximum(finish[self._previous[wave]], arrival[self._source[wave]])
            finish[wave] = start + time[wave]
            arrival[wave] = finish[wave] + delay[wave]
        return finish.max(axis=0)

    def peaks(self, costs: StageCosts) -> Float[np.ndarray, "batch devices"]:
        """Returns the most memory that each rank holds."""
        # At its highest, a backward has yet to free anything, and holds what it has rebuilt.
        above = np.zeros_like(costs.memory)
        above[:, WHOLE] = costs.rebuilt - costs.memory[:, WHOLE]
        memory, above = self._by_action(costs.memory), self._by_action(above)
        levels = (memory[rows].cumsum(axis=0) + above[rows] for rows in self._ranks)
        peaks = np.column_stack([level.max(axis=0, initial=0) for level in levels])
        return np.maximum(costs.held + peaks, costs.update)

    def _by_action(
        self, table: Float[np.ndarray, "batch kinds stages"]
    ) -> Float[np.ndarray, "actions batch"]:
        return table.reshape(len(table), -1).T[self._column]


def fits(
    peaks: Float[np.ndarray, "*batch devices"], machine: Machine
) -> Bool[np.ndarray, "*batch"]:
    """Returns whether no device passes its limit."""
    return (peaks <= machine.memory * _ROUNDING).all(axis=-1)


def needs(action: StageAction, stages: int) -> list[StageAction]:
    """Returns what an action waits for, with another stage's last. There, a `B` is named `I`."""
    stage, kind, microbatch = action
    if kind == "F":
        return [StageAction(stage - 1, "F", microbatch)] * (stage > 0)
    if kind == "W":
        return [StageAction(stage, "I", microbatch)]
    later = [StageAction(stage + 1, "I", microbatch)] * (stage + 1 < stages)
    return [StageAction(stage, "F", microbatch), *later]
