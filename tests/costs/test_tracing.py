import jax
import jax.numpy as jnp
import networkx as nx
import pytest
from jax.experimental import pallas

from jaxsched import Graph
from jaxsched.costs import roofline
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


@pytest.mark.filterwarnings("ignore:knows no cost")
def test_effects_keep_their_order():
    outer = jax.new_ref(jnp.zeros(8))

    def function(x):
        jax.debug.callback(print, x, ordered=True)
        inner = jax.new_ref(x)
        inner[...] = jnp.sin(x)
        first, second = inner[0], inner[1]
        inner[...] = x
        jax.jit(lambda: jax.ref.addupdate(outer, 0, 1.0))()
        jax.jit(lambda: jax.debug.callback(print, ordered=True))()
        return first, second, jax.jit(lambda: outer[...])()

    dag = Graph.from_jax(function, jnp.ones(8)).to_networkx()

    def named(prefix):
        return [op for op in dag if op.startswith(prefix)]

    (write, rewrite), (*reads, outer_read) = named("swap"), named("get")
    assert all(dag.has_edge(write, read) and dag.has_edge(read, rewrite) for read in reads)
    assert not nx.has_path(dag, *reads)
    assert dag.has_edge(*named("addupdate"), outer_read)
    assert dag.has_edge(*named("debug_callback"))


_square = jax.custom_batching.custom_vmap(lambda x: x @ x)
_square.def_vmap(lambda _, batched, x: (x @ x, batched[0]))


def _kernel(x, y, out):
    out[...] = x[...] @ y[...]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "product",
    [
        lambda x: jnp.einsum("ij,kj->ik", x, x),
        lambda x: jax.lax.ragged_dot(x, jnp.zeros((2, 512, 512)), jnp.array([12, 500])),
        _square,
        lambda x: pallas.pallas_call(_kernel, out_shape=x, interpret=True)(x, x),
        lambda x: jax.lax.cond(x[0, 0] > 0, lambda: x @ x, lambda: x),
    ],
)
def test_a_product_costs_the_same_in_any_wrapping(product):
    graph = Graph.from_jax(product, jax.ShapeDtypeStruct((512, 512), jnp.float32))
    assert graph.runtimes.max() == pytest.approx(2 * 512**3 / 5e10, rel=0.01)


def test_a_lookup_pays_for_what_it_reads():
    table = jax.ShapeDtypeStruct((50_000, 768), jnp.float32)
    assert Graph.from_jax(lambda t: t[jnp.arange(8)], table).total_runtime < 2e-5

    def add_rows(t):
        return jax.lax.fori_loop(0, len(t), lambda row, total: total + t[row], jnp.zeros(768))

    def double_rows(t):
        def double(row, t):
            return t.at[row].set(2 * t.reshape(-1, 2, 384)[row].ravel())

        return jax.lax.fori_loop(0, len(t), double, t)

    for loop in (add_rows, double_rows):
        assert 0.05 < Graph.from_jax(loop, table).total_runtime < 0.2


def test_guessed_prices_are_counted():
    def function(x):
        x = jax.pure_callback(abs, x, jax.pure_callback(abs, x, x))
        return jax.lax.while_loop(lambda y: y.sum() > 0, jnp.sin, x)

    with pytest.warns(match="one turn"), pytest.warns(match=r"2 ops \(2 pure_callback\)"):
        Graph.from_jax(function, jnp.ones(3))
