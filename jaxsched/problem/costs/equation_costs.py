"""Prices a JAX equation, with all that is inside it."""

import math
from typing import Any, NamedTuple

import jax
from jax.extend import core

from jaxsched.problem.costs import roofline
from jaxsched.problem.costs.op_table import Pricer
from jaxsched.problem.costs.roofline import ABSENT, OVERHEAD_SECONDS, OpCall, Tensor

# These only wrap their first body.
CALLS = {
    *("jit", "pjit", "closed_call", "core_call", "named_call", "checkpoint", "remat", "remat2"),
    *("custom_jvp_call", "custom_vjp_call", "custom_vjp_call_jaxpr", "custom_vmap_call"),
    *("composite", "custom_partitioning"),
}


class Price(NamedTuple):
    """An equation's time, and the arithmetic within it."""

    seconds: float
    flops: float

    def times(self, count: float) -> "Price":
        """Returns the price of that many runs."""
        return Price(self.seconds * count, self.flops * count)


def price(equation: core.JaxprEqn, pricer: Pricer, domain: str = "") -> Price:
    """A loop costs its body times its length, and a branch its dearest side."""
    name, params = equation.primitive.name, equation.params
    inputs, outputs = list(map(tensor, equation.invars)), list(map(tensor, equation.outvars))
    call = OpCall(inputs, outputs, params, sum(t.bytes for t in (*inputs, *outputs)))
    if name in CALLS or name in ("shard_map", "xla_pmap", "run_state", "run_scoped"):
        return _sum(bodies(equation)[:1], pricer, domain)
    if name == "cond":
        return max(_sum([body], pricer, domain) for body in bodies(equation))
    if name in ("scan", "while"):
        pricer.endless_loops += name == "while"
        return _sum(bodies(equation), pricer, "loop").times(params.get("length", 1))
    if name == "custom_linear_solve":
        return _sum([params["jaxprs"].solve.jaxpr], pricer, domain)
    if name == "pallas_call":  # a kernel keeps what it computes close by
        grid = math.prod(size for size in params["grid_mapping"].grid if isinstance(size, int))
        flops, moved = grid * _sum(bodies(equation), pricer, domain).flops, float(call.traffic)
    else:
        flops, moved = pricer.work(name, call, domain)
    return Price(roofline.seconds(flops, moved), flops)


def programs(equation: core.JaxprEqn) -> list[core.Jaxpr | core.ClosedJaxpr]:
    """Returns the programs among an equation's parameters."""
    values = jax.tree.leaves(dict(equation.params))
    return [value for value in values if isinstance(value, core.Jaxpr | core.ClosedJaxpr)]


def bodies(equation: core.JaxprEqn) -> list[core.Jaxpr]:
    """Returns the programs among an equation's parameters, without their constants."""
    return [one.jaxpr if isinstance(one, core.ClosedJaxpr) else one for one in programs(equation)]


def tensor(atom: Any) -> Tensor:
    """Returns a variable's shape and type. A token has neither."""
    if not hasattr(atom.aval, "shape"):
        return ABSENT
    return Tensor(tuple(atom.aval.shape), atom.aval.dtype.itemsize)


def _sum(programs: list[core.Jaxpr], pricer: Pricer, domain: str) -> Price:
    """A body is compiled as a whole, so it pays an op's overhead once."""
    prices = [price(one, pricer, domain) for program in programs for one in program.eqns]
    seconds = OVERHEAD_SECONDS + sum(max(p.seconds - OVERHEAD_SECONDS, 0) for p in prices)
    return Price(seconds, sum(p.flops for p in prices))
