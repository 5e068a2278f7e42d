import jax
import jax.numpy as jnp
import pytest

from jaxsched import Graph
from jaxsched.problem import roofline
from jaxsched.problem.graph import named_edges


def test_from_jax_inlines_calls_and_costs_equations():
    @jax.checkpoint
    def inner(x):
        return jax.nn.relu(jax.jit(jnp.sin)(x))

    def outer(x):
        product = x @ x
        looped, _ = jax.lax.scan(lambda c, _: (jnp.sin(c), None), x, length=10)
        return inner(product) * (product + product) - looped

    graph = Graph.from_jax(outer, jax.ShapeDtypeStruct((512, 512), jnp.float32))
    kinds = {op: op.rpartition("_")[0] for op in graph.ids}
    assert {(kinds[a], kinds[b], size) for a, b, size in named_edges(graph)} == {
        (*pair.split(), 4 * 512**2)
        for pair in (
            "dot_general sin",
            "sin max",
            "max mul",
            "dot_general add",
            "add mul",
            "mul sub",
            "scan sub",
        )
    }
    runtimes = dict(zip(kinds.values(), graph.runtimes, strict=True))
    assert runtimes["dot_general"] == pytest.approx(roofline.seconds(2 * 512**3, 0))
    assert runtimes["scan"] == pytest.approx(10 * runtimes["sin"])
