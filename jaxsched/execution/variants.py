"""Keeps a function's values right where its trace depends on more than shapes and types.

A function may look at a Python number's identity or type, as in `train is True`, and JAX promotes
a weakly typed value otherwise than a strong one. So each such kind of call is traced once.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxsched.problem.costs import capture, inlining
from jaxsched.problem.costs.capture import Captured

_NUMBERS = (bool, int, float, complex)
_MOST_KEPT = 64


class Variant(NamedTuple):
    """A trace that does what the function does, for one kind of call."""

    captured: Captured
    fixed_numbers: bool  # Python's numbers could be traced, but the function then does otherwise


def _trace(fn: Callable[..., Any], given: tuple[tuple, dict]) -> Variant:
    """Returns the trace, with Python's numbers as inputs unless that changes what it computes."""
    captured, leaves = capture.capture(fn, *given), jax.tree.leaves(given)
    if any(type(leaves[index]) in _NUMBERS for index in captured.arguments.traced):
        fixed = capture.with_static_numbers(fn, given)
        if not _are_alike(captured, fixed, given):
            return Variant(fixed, fixed_numbers=True)
    return Variant(captured, fixed_numbers=False)


class Variants:
    """Finds the trace for each call.

    Attributes:
      first: The trace that was scheduled.
    """

    def __init__(self, fn: Callable[..., Any], given: tuple[tuple, dict]) -> None:
        self._fn, (self.first, self._has_fixed_numbers) = fn, _trace(fn, given)
        self._usual_kind = self._kind(given)
        self._others: dict[Hashable, Captured] = {}

    def get(self, given: tuple[tuple, dict]) -> Captured:
        """Returns `first` if it serves this call, or else a trace of its own."""
        if (kind := self._kind(given)) == self._usual_kind or not self._differs_only_so(given):
            return self.first
        if kind not in self._others:
            if len(self._others) >= _MOST_KEPT:
                self._others.clear()
            own = _trace(self._fn, given).captured
            serves = own.arguments == self.first.arguments and _are_alike(own, self.first, given)
            self._others[kind] = self.first if serves else own
        return self._others[kind]

    def _kind(self, given: tuple[tuple, dict]) -> Hashable:
        def of(leaf: Any) -> Any:
            if type(leaf) in _NUMBERS:
                return type(leaf), leaf if self._has_fixed_numbers or type(leaf) is bool else None
            return getattr(leaf, "weak_type", False)

        return tuple(map(of, jax.tree.leaves(given)))

    def _differs_only_so(self, given: tuple[tuple, dict]) -> bool:
        """Whether the call differs only in its kind. Any other difference is refused later."""
        (leaves, structure), skeleton = jax.tree.flatten(given), self.first.arguments
        if structure != skeleton.structure:
            return False
        for leaf, static in zip(leaves, skeleton.leaves, strict=True):
            may_change = static is None or (self._has_fixed_numbers and type(static) in _NUMBERS)
            if not may_change and leaf is not static and not np.array_equal(leaf, static):
                return False
        pairs = zip(skeleton.traced, self.first.jaxpr.in_avals, strict=True)
        return all(np.shape(leaves[index]) == aval.shape for index, aval in pairs)


def _are_alike(one: Captured, other: Captured, given: tuple[tuple, dict]) -> bool:
    """Whether two traces do the same to the arrays. They may treat Python's numbers otherwise."""
    steps = functools.partial(_steps, leaves=jax.tree.leaves(given))
    ours, theirs = steps(one), steps(other)
    if one.result != other.result or [s.outline for s in ours] != [s.outline for s in theirs]:
        return False
    pairs = (
        pair
        for a, b in zip(ours, theirs, strict=True)
        for pair in zip(a.reads, b.reads, strict=True)
    )
    return all(a is None or b is None or a == b for a, b in pairs)


class _Operation(NamedTuple):
    outline: tuple  # the primitive, its parameters, and the types that it reads and makes
    reads: list[Hashable]  # what each input is, or None if it follows from a traced number


def _steps(captured: Captured, leaves: list[Any]) -> list[_Operation]:
    """Returns the equations that depend on an array, and a last step for the outputs."""
    flat, steps = inlining.flatten(captured.jaxpr), list[_Operation]()
    inputs = dict(zip(flat.inputs, captured.arguments.traced, strict=True))
    from_arrays = {value for value, index in inputs.items() if type(leaves[index]) not in _NUMBERS}
    names: dict[core.Var, Hashable] = {value: inputs[value] for value in from_arrays}
    names |= {value: _identity(constant) for value, constant in flat.constants.items()}

    def step(label: Hashable, read: Sequence[Any], made: Sequence[Any]) -> _Operation:
        types = [
            (getattr(a.aval, "shape", ()), getattr(a.aval, "dtype", 0)) for a in (*read, *made)
        ]
        values = [
            _identity(np.asarray(a.val, getattr(a.aval, "dtype", None)))
            if isinstance(a, core.Literal)
            else names.get(a)
            for a in read
        ]
        return _Operation((label, *types), values)

    for body, *_ in flat.equations:
        own = step((body.primitive.name, str(body.params)), body.invars, body.outvars)
        is_from_arrays = not from_arrays.isdisjoint(inlining.variables(body.invars))
        from_arrays.update(body.outvars if is_from_arrays else ())
        if body.primitive.name == "convert_element_type" and own.outline[1] == own.outline[2]:
            names[body.outvars[0]] = own.reads[0]  # it only makes a weak type strong
        elif is_from_arrays:
            steps.append(own)
            names |= {value: (len(steps), place) for place, value in enumerate(body.outvars)}
        elif None not in own.reads:
            names |= {v: hash((own.outline, *own.reads, n)) for n, v in enumerate(body.outvars)}
    return [*steps, step("return", flat.outputs, [])]


def _identity(constant: Any) -> Hashable:
    return id(constant) if isinstance(constant, jax.Array) else hash(np.asarray(constant).tobytes())
