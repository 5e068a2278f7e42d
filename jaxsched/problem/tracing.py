"""Traces a JAX function into the ops and edges of a graph."""

import collections
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

from jaxsched.problem import roofline
from jaxsched.problem.attributes import Parts
from jaxsched.problem.errors import InputError

# A value's origin: the op that made it and which of its outputs it is. An argument or a constant
# has no op, and a literal no origin.
Origin = tuple[str | None, int] | None

_CALLS = {
    *("jit", "pjit", "closed_call", "core_call", "named_call", "checkpoint", "remat", "remat2"),
    *("custom_jvp_call", "custom_vjp_call", "custom_vjp_call_jaxpr"),
}


def trace(fn: Callable[..., Any], *args: Any) -> Parts:
    """Returns one op per equation, with calls inlined. A loop or branch stays one op."""
    runtimes: dict[str, float] = {}
    transfers: dict[tuple[str, str], dict[int, float]] = collections.defaultdict(dict)
    memory: dict[str, float] = collections.defaultdict(float)
    held: set[Origin] = set()

    def inline(jaxpr: core.Jaxpr, arguments: Sequence[Origin]) -> list[Origin]:
        origins: dict[Any, Origin] = dict(zip(jaxpr.invars, arguments, strict=True))
        origins.update((atom, (None, id(atom))) for atom in jaxpr.constvars)

        def origin(atom: Any) -> Origin:
            return None if isinstance(atom, core.Literal) else origins.get(atom)

        for equation in jaxpr.eqns:
            inputs = [origin(atom) for atom in equation.invars]
            if equation.primitive.name in _CALLS:
                outputs = inline(_bodies(equation)[0], inputs)
            else:
                op = f"{equation.primitive.name}_{len(runtimes)}"
                runtimes[op] = _seconds(equation)
                for source, atom in zip(inputs, equation.invars, strict=True):
                    if source and source[0]:
                        transfers[source[0], op][source[1]] = _bytes(atom)
                    elif source and source not in held:
                        held.add(source)
                        memory[op] += _bytes(atom)
                outputs = [(op, index) for index in range(len(equation.outvars))]
            origins.update(zip(equation.outvars, outputs, strict=True))
        return [origin(atom) for atom in jaxpr.outvars]

    jaxpr = jax.make_jaxpr(fn)(*args).jaxpr
    inline(jaxpr, [(None, id(atom)) for atom in jaxpr.invars])
    if not runtimes:
        raise InputError("the function computes nothing, so its graph has no ops")
    edges = [(*edge, sum(sizes.values())) for edge, sizes in transfers.items()]
    return Parts(list(runtimes.items()), edges, memory)


def _bodies(equation: core.JaxprEqn) -> list[core.Jaxpr]:
    values = jax.tree.leaves(dict(equation.params))
    opened = (value.jaxpr if isinstance(value, core.ClosedJaxpr) else value for value in values)
    return [value for value in opened if isinstance(value, core.Jaxpr)]


def _seconds(equation: core.JaxprEqn) -> float:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS or name in ("scan", "while", "cond", "shard_map"):
        bodies = [sum(map(_seconds, body.eqns)) for body in _bodies(equation)]
        # A while loop's length is unknown, so it counts as one turn.
        return max(bodies) if name == "cond" else sum(bodies) * params.get("length", 1)
    atoms = [*equation.invars, *equation.outvars]
    flops = max(map(_elements, atoms), default=0)
    if name == "dot_general":
        (contracted, _), _ = params["dimension_numbers"]
        depth = math.prod(atoms[0].aval.shape[axis] for axis in contracted)  # type: ignore[attr-defined]
        flops = 2 * _elements(atoms[-1]) * depth
    elif name == "conv_general_dilated":
        channels = atoms[1].aval.shape[params["dimension_numbers"].rhs_spec[0]]  # type: ignore[attr-defined]
        flops = 2 * _elements(atoms[-1]) * _elements(atoms[1]) // max(channels, 1)
    return roofline.seconds(flops, sum(map(_bytes, atoms)))


def _elements(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", (0,)))


def _bytes(atom: Any) -> int:
    return _elements(atom) and _elements(atom) * atom.aval.dtype.itemsize
