"""Flattens a jaxpr into one list of equations, with calls and unrolled scans written out."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxsched.problem.costs import equation_costs
from jaxsched.utils import limits

Atom = core.Var | core.Literal


class Equation(NamedTuple):
    """An equation, with variables that no other defines."""

    body: core.JaxprEqn
    after: tuple[core.Var, ...]  # values that it does not read, but must wait for
    is_view: bool  # it only picks one turn's part of a scanned array


class Flat(NamedTuple):
    """A whole function."""

    inputs: list[core.Var]
    constants: dict[core.Var, Any]
    equations: list[Equation]
    outputs: list[Atom]


def flatten(jaxpr: core.ClosedJaxpr) -> Flat:
    """Returns the equations in an order in which they can run."""
    inliner, inputs = _Inliner(), [core.Var(aval) for aval in jaxpr.in_avals]
    outputs = inliner.inline(jaxpr, inputs)
    return Flat(inputs, inliner.constants, inliner.equations, outputs)


def live(flat: Flat) -> list[bool]:
    """Returns whether each equation has an effect, or an output that the result depends on."""
    needed, found = set(variables(flat.outputs)), []
    for body, *_ in reversed(flat.equations):
        found.append(bool(body.effects or needed.intersection(body.outvars)))
        needed.update(variables(body.invars) if found[-1] else ())
    return found[::-1]


def variables(atoms: Sequence[Atom]) -> list[core.Var]:
    """Leaves out the literals."""
    return [atom for atom in atoms if isinstance(atom, core.Var)]


class _Inliner:
    def __init__(self) -> None:
        self.equations: list[Equation] = []
        self.constants: dict[core.Var, Any] = {}
        self._by_identity: dict[Hashable, core.Var] = {}
        self._ops = 0

    def inline(
        self,
        program: core.Jaxpr | core.ClosedJaxpr,
        arguments: Sequence[Atom],
        after: tuple[core.Var, ...] = (),
        is_view: bool = False,
    ) -> list[Atom]:
        jaxpr = program.jaxpr if isinstance(program, core.ClosedJaxpr) else program
        atoms: dict[core.Var, Atom] = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
            atoms[variable] = self._constant(variable, value)
        made: set[core.Var] = set()

        def renamed(used: Sequence[Atom]) -> list[Atom]:
            return [atom if isinstance(atom, core.Literal) else atoms[atom] for atom in used]

        for equation in jaxpr.eqns:
            inputs = renamed(equation.invars)
            waits = after if made.isdisjoint(variables(inputs)) else ()  # or else it already does
            outputs = self._add(equation, inputs, waits, is_view)
            made.update(set(variables(outputs)) - set(variables(inputs)))
            atoms.update(zip(equation.outvars, outputs, strict=True))
        return renamed(jaxpr.outvars)

    def _add(
        self, equation: core.JaxprEqn, inputs: list[Atom], after: tuple, is_view: bool
    ) -> list[Atom]:
        params = equation.params
        if equation.primitive.name in equation_costs.CALLS:
            # A recomputation saves memory only if it waits for the cotangents, as under `jit`.
            if params.get("differentiated") and np.any(params.get("prevent_cse")):
                after = (*after, *variables(inputs))
            return self.inline(equation_costs.programs(equation)[0], inputs, after)
        if _is_unrolled(equation):
            return self._unroll(equation, inputs, after)
        self._ops += not is_view
        limits.check_graph_size(ops=self._ops)
        outputs: list[Any] = [core.Var(variable.aval) for variable in equation.outvars]
        body = equation.replace(invars=inputs, outvars=outputs)
        self.equations.append(Equation(body, after, is_view))
        return outputs

    def _unroll(self, scan: core.JaxprEqn, inputs: list[Atom], after: tuple) -> list[Atom]:
        params, (shared, carried) = scan.params, _shared_and_carried(scan.params)
        carry, turns = inputs[shared : shared + carried], range(params["length"])
        scanned, stacks = inputs[shared + len(carry) :], {}
        for turn in reversed(turns) if params["reverse"] else turns:
            pick = functools.partial(lax.index_in_dim, index=turn, keepdims=False)
            parts = [self._apply(pick, [whole], is_view=True) for whole in scanned]
            outputs = self.inline(params["jaxpr"], [*inputs[:shared], *carry, *parts], after)
            carry, stacks[turn] = outputs[: len(carry)], outputs[len(carry) :]
        columns = zip(*(stacks[turn] for turn in turns), strict=True)
        return [*carry, *(self._apply(lambda *parts: jnp.stack(parts), c) for c in columns)]

    def _apply(self, fn: Callable[..., Any], atoms: Sequence[Atom], is_view: bool = False) -> Atom:
        return self.inline(jax.make_jaxpr(fn)(*map(shape_of, atoms)), atoms, is_view=is_view)[0]

    def _constant(self, variable: core.Var, value: Any) -> core.Var:
        """Calls that close over one array share it."""
        identity: Hashable = id(value)
        if isinstance(value, np.ndarray):  # each trace wraps it anew
            identity = value.ctypes.data, value.shape, value.strides, value.dtype
        shared = self._by_identity.setdefault(identity, core.Var(variable.aval))
        self.constants.setdefault(shared, value)
        return shared


def shape_of(atom: Atom, sharding: Any = None) -> jax.ShapeDtypeStruct:
    """Returns a stand-in for the value of `atom`."""
    aval: Any = atom.aval
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type, sharding=sharding)


def _shared_and_carried(params: dict[str, Any]) -> tuple[int, int]:
    """Counts the inputs of a scan that all its turns share, and those that they pass on."""
    if jax.__version_info__ < (0, 11):
        return params["num_consts"], params["num_carry"]
    shared, carried, _ = params["ft_in"].unpack()
    return len(shared), len(carried)


def _is_unrolled(equation: core.JaxprEqn) -> bool:
    params = equation.params
    if equation.primitive.name != "scan" or params["length"] < 2:
        return False
    return not 0 < params["unroll"] < params["length"]  # 0 stands for all turns
