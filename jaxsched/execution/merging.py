"""Merges cheap equations into their neighbours, so that XLA can still fuse them.

A cheap op joins a reader that all its other readers wait for anyway, or else a source that waits
for all its other sources anyway. So no merge orders two dear ops that could have run side by side.
"""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from jax.extend import core

from jaxsched.problem.attributes.naming import Parts
from jaxsched.problem.costs import equation_costs, inlining, roofline
from jaxsched.problem.costs.equation_costs import tensor
from jaxsched.problem.costs.op_table import Pricer
from jaxsched.problem.costs.tracing import warn_of_a_dominant_op
from jaxsched.problem.graph import Graph, from_parts
from jaxsched.utils.errors import InputError

# On arguments and constants these only change how a value is read, so each reader does its own.
_VIEWS = {
    *("broadcast_in_dim", "convert_element_type", "iota", "reshape", "slice", "squeeze"),
    *("stop_gradient", "transpose"),
}
# The shares of the function's time from which an op is worth placing: one that XLA does not fuse,
# such as a product, and any run of those that it does.
_LEAST_SHARE, _LEAST_FUSED_SHARE = 0.001, 0.1
_FUSED_INTENSITY = 1  # operations for each byte, at most, in an equation that XLA fuses


class Merged(NamedTuple):
    """A function as ops that each hold some equations."""

    graph: Graph
    equations: list[list[core.JaxprEqn]]  # of each op, in order
    views: dict[core.Var, core.JaxprEqn]  # that belong to no op, by their output


class _Data(NamedTuple):
    """Bytes, by edge or by op."""

    sizes: Counter[tuple[str, str]]
    memory: Counter[str]
    outputs: Counter[str]


@dataclasses.dataclass(eq=False)
class _Op:
    leader: int  # the equation that the others joined
    members: list[int]
    seconds: float
    is_fused: bool
    ancestors: int = 0  # a bit for each equation that the leader waits for
    sources: set["_Op"] = dataclasses.field(default_factory=set)
    readers: set["_Op"] = dataclasses.field(default_factory=set)

    def follows(self, other: "_Op") -> bool:
        return self is other or bool(self.ancestors >> other.leader & 1)


def merge(flat: inlining.Flat) -> Merged:
    """Returns the ops of a function that has no effects."""
    views, equations = _split_views(flat)
    if not equations:
        raise InputError("the function computes nothing, so its graph has no ops")
    pricer = Pricer()
    prices = [equation_costs.price(equation.body, pricer) for equation in equations]
    pricer.warn()
    names = [f"{equation.body.primitive.name}_{index}" for index, equation in enumerate(equations)]
    warn_of_a_dominant_op({name: price.seconds for name, price in zip(names, prices, strict=True)})
    ops = _contract(_link(equations, prices))
    bodies = [[equations[index].body for index in sorted(op.members)] for op in ops]
    ids = {op: names[max(op.members, key=lambda index: prices[index].seconds)] for op in ops}
    edges = [(ids[source], ids[op], 0.0) for op in ops for source in op.sources]
    named = dict(zip(ids.values(), bodies, strict=True))
    data = _data(named, views, inlining.variables(flat.outputs))
    edges += [(*edge, size) for edge, size in data.sizes.items()]
    runtimes = {ids[op]: op.seconds for op in ops}
    parts = Parts(list(runtimes.items()), edges, data.memory, data.outputs)
    return Merged(from_parts(parts, is_estimated=True), bodies, views)


def _split_views(
    flat: inlining.Flat,
) -> tuple[dict[core.Var, core.JaxprEqn], list[inlining.Equation]]:
    """Returns the views, and the other equations that the result depends on."""
    given, returned = {*flat.inputs, *flat.constants}, set(inlining.variables(flat.outputs))
    views, others = {}, []
    for equation in itertools.compress(flat.equations, inlining.live(flat)):
        body = equation.body
        is_view = body.primitive.name in _VIEWS and body.outvars[0] not in returned
        if is_view and given.issuperset(inlining.variables(body.invars)):
            views[body.outvars[0]] = body
            given.update(body.outvars)
        else:
            others.append(equation)
    return views, others


def _link(equations: list[inlining.Equation], prices: list[equation_costs.Price]) -> list[_Op]:
    """Returns an op for each equation."""
    ops, makers = [], dict[core.Var, _Op]()
    for index, ((body, after, _), price) in enumerate(zip(equations, prices, strict=True)):
        moved = sum(tensor(atom).bytes for atom in (*body.invars, *body.outvars))
        is_fused = price.flops <= _FUSED_INTENSITY * moved and not equation_costs.bodies(body)
        is_fused &= body.primitive.name not in ("dot_general", "conv_general_dilated", "sort")
        op = _Op(index, [index], price.seconds - is_fused * roofline.OVERHEAD_SECONDS, is_fused)
        for source in filter(None, map(makers.get, (*inlining.variables(body.invars), *after))):
            op.ancestors |= source.ancestors | 1 << source.leader
            op.sources.add(source)
            source.readers.add(op)
        makers.update(dict.fromkeys(body.outvars, op))
        ops.append(op)
    return ops


def _contract(ops: list[_Op]) -> list[_Op]:
    """Merges until no cheap op has a neighbour to join."""
    total, count = sum(op.seconds for op in ops), 0

    def cheap(some: Iterable[_Op]) -> Iterable[_Op]:
        for op in some:
            if op.seconds <= total * (_LEAST_FUSED_SHARE if op.is_fused else _LEAST_SHARE):
                yield op

    while count != len(ops):
        count = len(ops)
        for op in cheap(reversed(ops)):
            first = min(op.readers, key=lambda reader: reader.leader, default=None)
            if first and all(reader.follows(first) for reader in op.readers):
                _join(op, first)
        for op in cheap(op for op in ops if op.members):
            last = max(op.sources, key=lambda source: source.leader, default=None)
            if last and all(map(last.follows, op.sources)):
                _join(op, last)
        ops = [op for op in ops if op.members]
    return ops


def _join(op: _Op, host: _Op) -> None:
    host.members, op.members = host.members + op.members, []
    host.seconds += op.seconds
    for source in op.sources:
        source.readers = source.readers - {op} | {host} - {source}
    for reader in op.readers:
        reader.sources = reader.sources - {op} | {host} - {reader}
    host.sources |= op.sources - {host}
    host.readers |= op.readers - {host}


def _data(
    ops: dict[str, list[core.JaxprEqn]],
    views: dict[core.Var, core.JaxprEqn],
    returned: list[core.Var],
) -> _Data:
    """Each given array is the memory of the first op that reads it, or a view of it."""
    makers = {value: op for op in ops for equation in ops[op] for value in equation.outvars}
    found, leaving, held = _Data(Counter(), Counter(), Counter()), set(returned), set[core.Var]()
    for op, equations in ops.items():
        pending = list({v for equation in equations for v in inlining.variables(equation.invars)})
        for value in pending:
            if value in views:
                pending += inlining.variables(views[value].invars)
            elif value not in makers and value not in held:
                held.add(value)
                found.memory[op] += tensor(value).bytes
            elif makers.get(value, op) != op:
                found.sizes[makers[value], op] += tensor(value).bytes
                leaving.add(value)
    for value in leaving & makers.keys():
        found.outputs[makers[value]] += tensor(value).bytes
    return found
