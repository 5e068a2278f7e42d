"""Traces a JAX function into the ops and edges of a graph."""

import collections
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core

from jaxsched.attributes.naming import Parts
from jaxsched.costs import equation_costs
from jaxsched.costs.equation_costs import tensor
from jaxsched.costs.op_table import Pricer
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError


class Origin(NamedTuple):
    """Where a value comes from. A literal has no origin."""

    op: str | None  # that made it; an argument or a constant has none
    number: int  # among that op's outputs, or else any that tells it from the others


class _Tracer:
    def __init__(self) -> None:
        self.runtimes: dict[str, float] = {}
        self.transfers: dict[tuple[str, str], dict[Hashable, float]] = collections.defaultdict(dict)
        self.memory: dict[str, float] = collections.defaultdict(float)
        self.pricer = Pricer()
        self._held: set[Origin] = set()
        # For each reference, and under None for the outside world, its last writer and readers.
        self._writer: dict[Origin | None, str] = {}
        self._readers: dict[Origin | None, list[str]] = collections.defaultdict(list)

    def inline(self, jaxpr: core.Jaxpr, arguments: Sequence[Origin | None]) -> list[Origin | None]:
        origins: dict[Any, Origin | None] = dict(zip(jaxpr.invars, arguments, strict=True))
        origins.update((atom, Origin(None, id(atom))) for atom in jaxpr.constvars)

        def origin(atom: Any) -> Origin | None:
            return None if isinstance(atom, core.Literal) else origins.get(atom)

        for equation in jaxpr.eqns:
            inputs = [origin(atom) for atom in equation.invars]
            if equation.primitive.name in equation_costs.CALLS:
                outputs = self.inline(equation_costs.bodies(equation)[0], inputs)
            else:
                op = self._add(equation, inputs)
                outputs = [Origin(op, index) for index in range(len(equation.outvars))]
            origins.update(zip(equation.outvars, outputs, strict=True))
        return [origin(atom) for atom in jaxpr.outvars]

    def _add(self, equation: core.JaxprEqn, inputs: Sequence[Origin | None]) -> str:
        op, only_reads = (
            f"{equation.primitive.name}_{len(self.runtimes)}",
            equation.primitive.name == "get",
        )
        limits.check_graph_size(ops=len(self.runtimes) + 1)
        self.runtimes[op] = equation_costs.price(equation, self.pricer).seconds
        for source, atom in zip(inputs, equation.invars, strict=True):
            size = tensor(atom).bytes
            if source and source.op:
                self.transfers[source.op, op][source] = size
            elif source and source not in self._held:
                self._held.add(source)
                self.memory[op] += size
            if source and isinstance(atom.aval, jax.ref.AbstractRef):
                self._order(
                    op,
                    source,
                    only_reads,
                    tensor(equation.outvars[0]).bytes if only_reads else size,
                )
        # JAX has no public test for an ordered effect.
        if any(type(effect).__name__.startswith("Ordered") for effect in equation.effects):
            self._order(op, None, only_reads=False, size=0)
        return op

    def _order(self, op: str, state: Origin | None, only_reads: bool, size: int) -> None:
        """Puts `op` after the last write of some state and, if it writes, after the reads since."""
        if self._writer.get(state, op) != op:
            self.transfers[self._writer[state], op][state] = size
        if only_reads:
            self._readers[state].append(op)
            return
        for reader in self._readers.pop(state, []):
            self.transfers[reader, op].setdefault(None, 0)
        self._writer[state] = op


def trace(fn: Callable[..., Any], *args: Any) -> Parts:
    """Returns one op per equation, with calls inlined. A loop or branch stays one op."""
    jaxpr, tracer = jax.make_jaxpr(fn)(*args).jaxpr, _Tracer()
    tracer.inline(jaxpr, [Origin(None, id(atom)) for atom in jaxpr.invars])
    if not tracer.runtimes:
        raise InputError("the function computes nothing, so its graph has no ops")
    tracer.pricer.warn()
    edges = [(*edge, sum(sizes.values())) for edge, sizes in tracer.transfers.items()]
    return Parts(list(tracer.runtimes.items()), edges, tracer.memory)
