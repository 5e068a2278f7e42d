"""Traces a function whose arguments and results may hold anything, into a jaxpr of their arrays."""

import dataclasses
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

_ARRAYS = (jax.Array, np.ndarray, np.generic, jax.ShapeDtypeStruct, jax.Ref)
# Python's numbers are traced, as under `jit`, unless the function needs their values.
_TRACED_NUMBERS = ((bool, int, float, complex), (float, complex), ())


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree without its traced leaves."""

    structure: Any
    traced: tuple[int, ...]  # positions among the leaves
    leaves: tuple[Any, ...]  # with None at those positions

    @classmethod
    def of(cls, tree: Any, is_traced: Callable[[Any], bool]) -> tuple["Skeleton", list[Any]]:
        """Returns the skeleton of `tree`, and its traced leaves."""
        leaves, structure = jax.tree.flatten(tree)
        traced = tuple(index for index, leaf in enumerate(leaves) if is_traced(leaf))
        static = tuple(None if is_traced(leaf) else leaf for leaf in leaves)
        return cls(structure, traced, static), [leaves[index] for index in traced]

    def fill(self, values: Sequence[Any]) -> Any:
        """Returns the pytree with `values` as its traced leaves."""
        leaves = list(self.leaves)
        for index, value in zip(self.traced, values, strict=True):
            leaves[index] = value
        return jax.tree.unflatten(self.structure, leaves)


class Captured(NamedTuple):
    """A traced call. The jaxpr returns the result's arrays, and then the `updated` arguments."""

    jaxpr: core.ClosedJaxpr
    arguments: Skeleton  # of (args, kwargs)
    result: Skeleton
    # The leaves that the call replaced, or None if it added or removed any.
    updated: tuple[int, ...] | None


def capture(fn: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> Captured:
    """Traces `fn(*args, **kwargs)`."""
    leaves = jax.tree.leaves((args, kwargs))
    attempts = {sum(isinstance(x, kinds) for x in leaves): kinds for kinds in _TRACED_NUMBERS}
    *hopeful, last = attempts.values()
    for numbers in hopeful:
        try:
            return _trace(fn, (args, kwargs), numbers)
        except Exception:  # a traced number fails in many ways where a value is needed
            continue
    return _trace(fn, (args, kwargs), last)


def with_static_numbers(fn: Callable[..., Any], given: tuple[tuple, dict]) -> Captured:
    """Traces a call in which Python's numbers stay what they are."""
    return _trace(fn, given, ())


def holders(tree: Any) -> list[Any]:
    """Returns, for each leaf of `tree`, the Flax NNX variable that holds it, or None."""
    nnx = sys.modules.get("flax.nnx")  # without it, there can be none
    kinds = (nnx.Variable,) if nnx else ()
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kinds))
    return [
        node if isinstance(node, kinds) else None for node in nodes for _ in jax.tree.leaves(node)
    ]


def _trace(fn: Callable[..., Any], given: tuple[tuple, dict], numbers: tuple) -> Captured:
    arguments, values = Skeleton.of(
        given, lambda leaf: _is_array(leaf) or isinstance(leaf, numbers)
    )
    found: list[Any] = []

    def flat(*tracers: Any) -> list[Any]:
        args, kwargs = call = arguments.fill(tracers)
        before = jax.tree.leaves(call)
        result, arrays = Skeleton.of(fn(*args, **kwargs), _is_array)
        after = jax.tree.leaves(call)
        updated = None
        if len(after) == len(before):
            updated = tuple(i for i, leaf in enumerate(after) if leaf is not before[i])
        found[:] = result, updated
        return [*arrays, *(after[index] for index in updated or () if _is_array(after[index]))]

    return Captured(jax.make_jaxpr(flat)(*values), arguments, *found)


def _is_array(leaf: Any) -> bool:
    is_text = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "OSU"
    return isinstance(leaf, _ARRAYS) and not is_text
