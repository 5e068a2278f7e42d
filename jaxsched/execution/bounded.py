"""Runs a schedule's programs so that each device's memory has a bound that is known in advance."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jaxtyping import Float

from jaxsched.execution import calling
from jaxsched.execution.compiling import Executable
from jaxsched.execution.dispatch import Copy, Dispatcher, Launch, Residents
from jaxsched.execution.segments import Segment
from jaxsched.problem.costs import inlining
from jaxsched.problem.costs.equation_costs import tensor


class BoundedDispatcher(Dispatcher):
    """Waits for a device's last program before it starts the next, and moves no result."""

    def __init__(
        self,
        flat: inlining.Flat,
        segments: Sequence[Segment],
        programs: Sequence[Executable],
        residents: Residents,
    ) -> None:
        homes = {value: one.device for one in segments for value in one.inputs}
        homes |= {value: one.device for one in segments for value in one.outputs}
        super().__init__(flat, segments, programs, residents, homes)

    def __call__(self, *arrays: Any) -> list[Any]:
        """Returns once each device's last program is under way."""
        slots, running = self.place(arrays), dict[int, Launch]()
        for step in self._steps:
            if before := running.get(step.device):
                made = [*before.writes, *(send.target for send in before.sends)]
                jax.block_until_ready([slots[slot] for slot in made])
                before.free(slots)
            step.start(slots)
            running[step.device] = step
        return self._results(slots)

    def place(self, arrays: Sequence[Any]) -> list[Any]:
        """First drops the copies that another schedule made."""
        self._residents.keep_only(self._given)
        return super().place(arrays)

    def peaks(self, lying: Mapping[Copy, float]) -> Float[np.ndarray, "devices"]:
        """Returns the most bytes on each device, with the programs' scratch space.

        `lying` is what the caller's own arrays take, which a whole copy there does not add to.
        """
        copies, level = list(self._slots), np.zeros(len(self._residents.devices))
        sizes, running = [_bytes(value) for value, _ in copies], dict[int, Launch]()
        for (_, device), size in lying.items():
            level[device] += size
        for value, device in self._given:
            level[device] += _bytes(value) * (lying.get((value, device)) != _bytes(value))
        highest = level.copy()
        for step in self._steps:
            if before := running.get(step.device):
                level[step.device] -= sum(sizes[slot] for slot in before.frees)
            level[step.device] += sum(sizes[slot] for slot in step.writes)
            for send in step.sends:
                level[copies[send.target][1]] += sizes[send.target]
            scratch = step.program.memory_analysis().temp_size_in_bytes  # type: ignore[attr-defined]
            highest = np.maximum(highest, level + scratch * (np.arange(len(level)) == step.device))
            running[step.device] = step
        outputs = zip(self._flat.outputs, calling.borrowed_outputs(self._flat), strict=True)
        for atom in (atom for atom, is_copied in outputs if is_copied):
            highest[self._home(atom)] += _bytes(atom)
        return highest


def _bytes(value: core.Var | core.Literal) -> int:
    return tensor(value).bytes
