"""Gives a function of arrays the signature of the call that was traced."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxsched.costs import capture, inlining
from jaxsched.costs.capture import Captured
from jaxsched.runtime import settings
from jaxsched.utils.errors import InputError, brief

_AGAIN = "trace the function again for such arguments"


def check_supported(captured: Captured, flat: inlining.Flat, given: tuple[tuple, dict]) -> None:
    """Refuses a function that would not do the same once it is spread over devices."""
    for equation, *_ in flat.equations:
        name, mesh = equation.primitive.name, equation.params.get("mesh")
        if equation.effects:
            raise InputError(
                f"the function has a side effect, in {name}, which cannot keep its order across "
                "devices and would repeat at each measurement; return the values instead"
            )
        if getattr(mesh, "size", 1) > 1:
            raise InputError(f"the function already spreads {name} over several devices")
    leaves, holders = jax.tree.leaves_with_path(given), capture.holders(given)
    for path, leaf in leaves:
        if isinstance(leaf, jax.ShapeDtypeStruct | jax.core.Tracer):
            raise InputError(f"{_name(path)} has no values, and timing the function needs them")
    if captured.updated is None:
        raise InputError("the function adds to its arguments in place, which is a side effect")
    for index in captured.updated:
        holder = holders[index]
        if holder is None or sum(other is holder for other in holders) > 1:
            raise InputError(
                f"the function changes {_name(leaves[index][0])} in place; that side effect is "
                "kept only for a Flax NNX variable that the arguments hold once"
            )


def wrap(captured: Captured, run: Callable[..., Sequence[Any]]) -> Callable[..., Any]:
    """Returns a function like the one that was traced, which `run` computes."""
    count, inline = len(captured.result.traced), jax.extend.core.jaxpr_as_fun(captured.jaxpr)
    spread = settings.own_placement()(run)

    def call(*args: Any, **kwargs: Any) -> Any:
        arrays = arrays_of(captured, (args, kwargs))
        # Inside another `jit`, `vmap` or `grad`, the placement is that one's to choose.
        is_traced = any(isinstance(array, jax.core.Tracer) for array in arrays)
        outputs = inline(*arrays) if is_traced else spread(*arrays)
        if captured.updated:
            holders = capture.holders((args, kwargs))
            for index, value in zip(captured.updated, outputs[count:], strict=True):
                holders[index].set_value(value)
        return captured.result.fill(outputs[:count])

    return call


def arrays_of(captured: Captured, given: tuple[tuple, dict]) -> list[Any]:
    """Returns the traced leaves of (args, kwargs), which must be like those that were traced."""
    skeleton, (leaves, structure) = captured.arguments, jax.tree.flatten(given)
    if structure != skeleton.structure:
        theirs, ours = brief(structure), brief(skeleton.structure)
        raise InputError(f"the arguments have the structure {theirs}, not {ours}; {_AGAIN}")

    def refuse(index: int, found: str, expected: str) -> InputError:
        path = jax.tree.leaves_with_path(given)[index][0]
        return InputError(f"{_name(path)} is {found}, and was traced as {expected}; {_AGAIN}")

    for index, traced in enumerate(skeleton.leaves):
        leaf = leaves[index]
        if traced is not None and leaf is not traced and not np.array_equal(leaf, traced):
            raise refuse(index, brief(leaf), f"the static value {brief(traced)}")
    for index, expected in zip(skeleton.traced, captured.jaxpr.in_avals, strict=True):
        leaf = leaves[index]
        try:
            found = leaf if isinstance(leaf, jax.Array) else jax.typeof(leaf)  # which is slow
        except TypeError:
            raise refuse(index, brief(leaf), _type(expected)) from None
        if (found.shape, found.dtype) != (expected.shape, expected.dtype):
            raise refuse(index, _type(found), _type(expected))
    return [leaves[index] for index in skeleton.traced]


def _type(aval: Any) -> str:
    return f"{aval.dtype} of shape {aval.shape}"


def _name(path: jax.tree_util.KeyPath) -> str:
    return ("args", "kwargs")[path[0].idx] + jax.tree_util.keystr(path[1:])  # type: ignore[attr-defined]
