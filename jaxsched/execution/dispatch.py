"""Starts a schedule's programs one after another, without waiting for any."""

import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsched.execution.compiling import Executable
from jaxsched.execution.segments import Segment
from jaxsched.problem.costs import inlining

Copy = tuple[core.Var, int]  # a value on a device
_HOME = 0  # where results go, since arrays on different devices cannot be combined


class Residents:
    """Keeps a copy of each given array on the devices that read it, until another is given."""

    def __init__(self, devices: Sequence[Any]) -> None:
        self.devices = devices
        self._copies: dict[Copy, tuple[weakref.ref, jax.Array]] = {}

    def place(self, where: Copy, value: Any) -> jax.Array:
        """Returns `value` on a device."""
        device = self.devices[where[1]]
        is_frozen = isinstance(value, np.ndarray) and not value.flags.writeable
        if not isinstance(value, jax.Array) and not is_frozen:  # it can change in place
            return jax.device_put(value, device)
        if where not in self._copies or self._copies[where][0]() is not value:
            self._copies.pop(where, None)  # first, so that the device never holds both
            self._copies[where] = weakref.ref(value), jax.device_put(value, device)
        return self._copies[where][1]

    def keep_only(self, wanted: Iterable[Copy]) -> None:
        """Drops all other copies."""
        self._copies = {where: self._copies[where] for where in wanted if where in self._copies}


class Send(NamedTuple):
    """A transfer between two slots, which each hold one `Copy`."""

    source: int
    target: int
    device: Any


class Launch(NamedTuple):
    """A segment's program, with the slots that it uses."""

    device: int
    program: Executable
    reads: list[int]
    writes: list[int]
    sends: list[Send]
    frees: list[int]

    def start(self, slots: list[Any]) -> None:
        """Starts the program, and the transfers of what it makes."""
        made = self.program(*(slots[slot] for slot in self.reads))
        for slot, value in zip(self.writes, made, strict=True):
            slots[slot] = value
        for source, target, device in self.sends:
            slots[target] = jax.device_put(slots[source], device)

    def free(self, slots: list[Any]) -> None:
        """Lets go of the values that no later program needs."""
        for slot in self.frees:
            slots[slot] = None


class Dispatcher:
    """Maps the arrays of a function's arguments to those of its result.

    A result goes to the first device, unless it has another among `homes`.
    """

    def __init__(
        self,
        flat: inlining.Flat,
        segments: Sequence[Segment],
        programs: Sequence[Executable],
        residents: Residents,
        homes: Mapping[core.Var, int] | None = None,
    ) -> None:
        self._flat, self._residents, self._homes = flat, residents, homes or {}
        returned = [(value, self._home(value)) for value in inlining.variables(flat.outputs)]
        used = [(value, one.device) for one in segments for value in (*one.inputs, *one.outputs)]
        self._slots = {copy: slot for slot, copy in enumerate(dict.fromkeys(used + returned))}
        given = {*flat.inputs, *flat.constants}
        self._given = [copy for copy in self._slots if copy[0] in given]
        self._steps = [self._step(*pair) for pair in zip(segments, programs, strict=True)]
        self._free_after_last_use({self._slots[copy] for copy in returned + self._given})

    def __call__(self, *arrays: Any) -> list[Any]:
        """Returns as soon as all is under way."""
        slots = self.place(arrays)
        for step in self._steps:
            step.start(slots)
            step.free(slots)
        return self._results(slots)

    def place(self, arrays: Sequence[Any]) -> list[Any]:
        """Returns the slots, with each given array on the devices that read it."""
        given = self._flat.constants | dict(zip(self._flat.inputs, arrays, strict=True))
        slots: list[Any] = [None] * len(self._slots)
        for copy in self._given:
            slots[self._slots[copy]] = self._residents.place(copy, given[copy[0]])
        return slots

    def _home(self, value: Any) -> int:
        return self._homes.get(value, _HOME)

    def _results(self, slots: list[Any]) -> list[Any]:
        return [
            jnp.asarray(atom.val, device=self._residents.devices[_HOME])
            if isinstance(atom, core.Literal)
            else slots[self._slots[atom, self._home(atom)]]
            for atom in self._flat.outputs
        ]

    def _step(self, segment: Segment, program: Executable) -> Launch:
        slots, here = self._slots, segment.device
        sends = [
            Send(slots[value, here], slots[value, there], device)
            for value in segment.outputs
            for there, device in enumerate(self._residents.devices)
            if there != here and (value, there) in slots
        ]
        reads, writes = ([slots[v, here] for v in own] for own in (segment.inputs, segment.outputs))
        return Launch(here, program, reads, writes, sends, frees=[])

    def _free_after_last_use(self, kept: set[int]) -> None:
        last = {slot: step for step in self._steps for slot in (*step.reads, *step.writes)}
        for slot in last.keys() - kept:
            last[slot].frees.append(slot)
