"""Starts a schedule's programs one after another, without waiting for any."""

import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxsched.costs import inlining
from jaxsched.execution.compiling import Executable
from jaxsched.execution.segments import Segment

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
        if not isinstance(value, jax.Array):  # NumPy's arrays can change in place
            return jax.device_put(value, device)
        known = self._copies.get(where)
        if known is None or known[0]() is not value:
            known = self._copies[where] = weakref.ref(value), jax.device_put(value, device)
        return known[1]


class _Step(NamedTuple):
    program: Executable
    reads: list[int]  # these three index the slots, which each hold one `Copy`
    writes: list[int]
    sends: list[tuple[int, int, Any]]  # from a slot, to a slot, on a device
    frees: list[int]


class Dispatcher:
    """Maps the arrays of a function's arguments to those of its result."""

    def __init__(
        self,
        flat: inlining.Flat,
        segments: Sequence[Segment],
        programs: Sequence[Executable],
        residents: Residents,
    ) -> None:
        self._flat, self._residents = flat, residents
        returned = [(value, _HOME) for value in inlining.variables(flat.outputs)]
        reads = [[(value, one.device) for value in one.inputs] for one in segments]
        writes = [[(value, one.device) for value in one.outputs] for one in segments]
        copies = dict.fromkeys(c for some in (*reads, *writes, returned) for c in some)
        self._slots = {copy: slot for slot, copy in enumerate(copies)}
        given = {*flat.inputs, *flat.constants}
        self._given = [copy for copy in copies if copy[0] in given]
        self._steps = [self._step(*parts) for parts in zip(programs, reads, writes, strict=True)]
        self._free_after_last_use({self._slots[copy] for copy in returned})

    def __call__(self, *arrays: Any) -> list[Any]:
        """Returns as soon as all is under way."""
        given = self._flat.constants | dict(zip(self._flat.inputs, arrays, strict=True))
        slots: list[Any] = [None] * len(self._slots)
        for copy in self._given:
            slots[self._slots[copy]] = self._residents.place(copy, given[copy[0]])
        for program, reads, writes, sends, frees in self._steps:
            for slot, value in zip(writes, program(*(slots[i] for i in reads)), strict=True):
                slots[slot] = value
            for source, target, device in sends:
                slots[target] = jax.device_put(slots[source], device)
            for slot in frees:
                slots[slot] = None
        return [
            jnp.asarray(atom.val, device=self._residents.devices[_HOME])
            if isinstance(atom, core.Literal)
            else slots[self._slots[atom, _HOME]]
            for atom in self._flat.outputs
        ]

    def _step(self, program: Executable, reads: list[Copy], writes: list[Copy]) -> _Step:
        slots = self._slots
        sends = [
            (slots[value, here], slots[value, there], device)
            for value, here in writes
            for there, device in enumerate(self._residents.devices)
            if there != here and (value, there) in slots
        ]
        return _Step(program, [slots[c] for c in reads], [slots[c] for c in writes], sends, [])

    def _free_after_last_use(self, kept: set[int]) -> None:
        last = {slot: step for step in self._steps for slot in (*step.reads, *step.writes)}
        for slot in last.keys() - kept:
            last[slot].frees.append(slot)
