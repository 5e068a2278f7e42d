"""Traces a JAX function into the ops and edges of a graph."""

import collections
import functools
import itertools
import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
from jax.extend import core
from jax.interpreters import partial_eval

from jaxsched.problem.attributes.naming import Parts
from jaxsched.problem.costs import equation_costs, inlining, roofline
from jaxsched.problem.costs.capture import capture
from jaxsched.problem.costs.equation_costs import tensor
from jaxsched.problem.costs.op_table import Pricer
from jaxsched.problem.weights import WeightReads
from jaxsched.utils.errors import EstimateWarning, InputError

_UNOPENED = {
    "scan": "with unroll=True, each of its turns has ops of its own",
    "while": "a scan or fori_loop with unroll=True has ops for each turn",
    "shard_map": "trace the function inside it instead",
    "xla_pmap": "trace the function inside it instead",
}


class Origin(NamedTuple):
    """Where a value comes from."""

    op: str | None  # that made it; an argument or a constant has none
    value: core.Var


class Traced(NamedTuple):
    """The arguments of `Graph`, and what they lack."""

    parts: Parts
    dead: list[str]  # the ops that XLA would drop, and that are left out


class _Tracer:
    def __init__(self) -> None:
        self.runtimes: dict[str, float] = {}
        self.transfers: dict[tuple[str, str], dict[Hashable, float]] = collections.defaultdict(dict)
        self.weights = WeightReads()
        self.outputs: dict[str, float] = {}
        self.pricer, self.dead = Pricer(), list[str]()
        self._makers: dict[core.Var, str | None] = {}
        # For each reference, and under None for the outside world, its last writer and readers.
        self._writer: dict[Origin | None, str] = {}
        self._readers: dict[Origin | None, list[str]] = collections.defaultdict(list)

    def add(self, equation: inlining.Equation, is_live: bool, used: set[core.Var]) -> None:
        body, op = equation.body, None
        name = f"{body.primitive.name}_{len(self.runtimes) + len(self.dead)}"
        if equation.is_view:
            op = next(map(self._makers.get, inlining.variables(body.invars)), None)
        elif not is_live:
            self.dead.append(name)
        else:
            op = name
            self.runtimes[op] = equation_costs.price(_pruned(body, used), self.pricer).seconds
            self.outputs[op] = sum(tensor(value).bytes for value in body.outvars if value in used)
            self._read(op, body)
            for earlier in filter(None, map(self._makers.get, equation.after)):
                self.transfers[earlier, op].setdefault(None, 0)
        self._makers.update(dict.fromkeys(body.outvars, op))

    def _read(self, op: str, equation: core.JaxprEqn) -> None:
        only_reads = equation.primitive.name == "get"
        for value in inlining.variables(equation.invars):
            source, size = Origin(self._makers.get(value), value), tensor(value).bytes
            if source.op:
                self.transfers[source.op, op][source] = size
            else:
                self.weights.add(source, size, op)
            if isinstance(value.aval, jax.ref.AbstractRef):
                moved = tensor(equation.outvars[0]).bytes if only_reads else size
                self._order(op, source, only_reads, moved)
        # JAX has no public test for an ordered effect.
        if any(type(effect).__name__.startswith("Ordered") for effect in equation.effects):
            self._order(op, None, only_reads=False, size=0)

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


def trace(fn: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> Traced:
    """Returns one op per live equation, with calls inlined. A loop or branch stays one op."""
    static = {name: value for name, value in kwargs.items() if isinstance(value, int | float)}
    others = {name: value for name, value in kwargs.items() if name not in static}
    tracer, captured = _Tracer(), capture(functools.partial(fn, **static), args, others)
    flat = inlining.flatten(captured.jaxpr)
    live = inlining.live(flat)
    read = (atom for one in itertools.compress(flat.equations, live) for atom in one.body.invars)
    used = set(inlining.variables([*flat.outputs, *read]))
    for equation, is_live in zip(flat.equations, live, strict=True):
        tracer.add(equation, is_live, used)
    if not tracer.runtimes:
        raise InputError("the function computes nothing, so its graph has no ops")
    tracer.pricer.warn()
    warn_of_a_dominant_op(tracer.runtimes)
    edges = [(*edge, sum(sizes.values())) for edge, sizes in tracer.transfers.items()]
    memory, shared = tracer.weights.split()
    parts = Parts(list(tracer.runtimes.items()), edges, memory, tracer.outputs, shared)
    return Traced(parts, tracer.dead)


def _pruned(equation: core.JaxprEqn, used: set[core.Var]) -> core.JaxprEqn:
    """Returns a loop or a branch without the work that no used output depends on."""
    if equation.primitive.name not in ("scan", "cond") or equation.effects:
        return equation
    inputs = list(dict.fromkeys(inlining.variables(equation.invars)))
    names = core.DebugInfo("jit", "equation", None, None)
    alone = core.Jaxpr([], inputs, equation.outvars, [equation], debug_info=names)
    return partial_eval.dce_jaxpr(alone, [one in used for one in equation.outvars])[0].eqns[0]


def warn_of_a_dominant_op(runtimes: Mapping[str, float]) -> None:
    """Says so if most of the time is inside one op whose body cannot be scheduled."""
    op = max(runtimes, key=runtimes.__getitem__)
    share, advice = runtimes[op] / sum(runtimes.values()), _UNOPENED.get(op.rpartition("_")[0])
    if advice and share > roofline.DOMINANT_SHARE:
        warnings.warn(
            f"{op} holds {share:.0%} of the time and stays one op, which leaves little to "
            f"schedule; {advice}",
            EstimateWarning,
            stacklevel=4,
        )
