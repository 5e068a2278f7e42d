"""Gives a function of arrays the signature of the call that was traced."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxsched.execution.variants import Variants
from jaxsched.problem.costs import capture, inlining
from jaxsched.problem.costs.capture import Captured
from jaxsched.runtime import settings
from jaxsched.utils.errors import InputError, brief

_AGAIN = "trace the function again for such arguments"
_MOST_PLAIN = 64  # programs, for calls that the schedule does not serve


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


def wrap(
    variants: Variants, flat: inlining.Flat, run: Callable[..., Sequence[Any]], home: Any
) -> Callable[..., Any]:
    """Returns a function like the one that was traced. `run` computes `flat`, its first trace.

    Any other trace runs whole on `home`, or is refused if there is none.
    """
    is_borrowed = borrowed_outputs(flat)
    plain = functools.lru_cache(_MOST_PLAIN)(lambda jaxpr: jax.jit(core.jaxpr_as_fun(jaxpr)))

    def compute(captured: Captured, arrays: list[Any]) -> Sequence[Any]:
        # Inside another `jit`, `vmap` or `grad`, the placement is that one's to choose.
        if _is_tracing() or any(isinstance(array, jax.core.Tracer) for array in arrays):
            return core.jaxpr_as_fun(captured.jaxpr)(*arrays)
        with settings.own_placement():
            if captured is not variants.first and home is None:
                raise InputError(f"these arguments make the function compute otherwise; {_AGAIN}")
            if captured is not variants.first:
                outputs = plain(captured.jaxpr)(*jax.device_put(snapshot(arrays), home))
                return [one.copy() for one in outputs]
            pairs = zip(run(*snapshot(arrays)), is_borrowed, strict=True)
            return [one.copy() if is_shared else one for one, is_shared in pairs]

    def call(*args: Any, **kwargs: Any) -> Any:
        captured = variants.get((args, kwargs))
        outputs = compute(captured, arrays_of(captured, (args, kwargs)))
        count = len(captured.result.traced)
        if captured.updated:
            holders = capture.holders((args, kwargs))
            for index, value in zip(captured.updated, outputs[count:], strict=True):
                holders[index].set_value(value)
        return captured.result.fill(outputs[:count])

    return call


def snapshot(tree: Any) -> Any:
    """Copies NumPy's arrays. A CPU device may share their memory, which their owner can refill."""
    return jax.tree.map(lambda one: np.array(one) if isinstance(one, np.ndarray) else one, tree)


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


def borrowed_outputs(flat: inlining.Flat) -> list[bool]:
    """Returns which are an argument, a constant or an earlier output, and so need a copy.

    Or else donating a result would delete an array that someone else holds.
    """
    seen, found = {*flat.inputs, *flat.constants}, []
    for atom in flat.outputs:
        found.append(isinstance(atom, core.Var) and atom in seen)
        seen.update(inlining.variables([atom]))
    return found


def _is_tracing() -> bool:
    """Whether a `jit` or its like is at work, even if it has made no argument a tracer."""
    with jax.core.eval_context():
        eager = core.get_opaque_trace_state()
    return core.get_opaque_trace_state() != eager


def _type(aval: Any) -> str:
    return f"{aval.dtype} of shape {aval.shape}"


def _name(path: jax.tree_util.KeyPath) -> str:
    return ("args", "kwargs")[path[0].idx] + jax.tree_util.keystr(path[1:])  # type: ignore[attr-defined]
