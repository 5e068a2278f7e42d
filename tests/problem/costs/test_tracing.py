import json

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from jax import lax
from jax.experimental import pallas

import jaxsched
from jaxsched import Graph
from jaxsched.problem.costs import roofline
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


@pytest.mark.filterwarnings("ignore:.*stays one op")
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


def test_what_is_no_array_is_static():
    net, x = eqx.nn.MLP(8, 4, 16, 1, key=jax.random.key(0)), jnp.ones(8)
    given, closed = Graph.from_jax(lambda net, x: net(x), net, x), Graph.from_jax(net, x)
    assert given == closed and given.memory.sum() == 4 * (8 + 9 * 16 + 17 * 4)
    assert Graph.from_jax(lambda x: eqx.filter_grad(lambda net: net(x).sum())(net), x).num_ops > 5
    double = jax.jit(lambda x, on: 2 * x if on else x, static_argnums=1)
    assert Graph.from_jax(double, x, True).num_ops == 1
    assert Graph.from_jax(lambda x, *, gain, f: f(gain * x), x, gain=3.0, f=jnp.sin).num_ops == 2
    assert Graph.from_jax(lambda x, *, gain: gain * x, x, gain=3.0).num_ops == 1


@pytest.mark.filterwarnings("error")
def test_an_unrolled_scan_has_ops_for_each_turn_and_a_rolled_one_gets_a_warning():
    def layers(unroll):
        def run(weights, h):
            return jax.lax.scan(lambda h, w: (jnp.tanh(h @ w), None), h, weights, unroll=unroll)[0]

        return Graph.from_jax(run, jnp.ones((3, 64, 64)), jnp.ones((8, 64)))

    assert [op.rpartition("_")[0] for op in layers(True).ids] == ["dot_general", "tanh"] * 3
    assert layers(True).memory[2::2].tolist() == [4 * 64 * 64] * 2
    with pytest.warns(match="scan_0 holds 100% of the time.*unroll=True"):
        layers(False)


@pytest.mark.parametrize("ones", [jnp.ones, np.ones])
def test_a_tied_weight_counts_once(ones):
    w = ones((64, 64), np.float32)
    encode, decode = jax.jit(lambda h: h @ w), jax.jit(lambda h: h @ w)
    assert Graph.from_jax(lambda h: decode(encode(h)), jnp.ones(64)).memory.sum() == 4 * 65 * 64


@pytest.mark.parametrize("stride", [1, 4])
def test_the_gradients_of_a_convolution_cost_what_xla_counts(stride):
    def loss(x, kernel):
        return jnp.sum(jax.lax.conv(x, kernel, (stride, stride), "VALID") ** 2)

    step = jax.grad(loss, (0, 1))
    shapes = [jax.ShapeDtypeStruct(s, jnp.float32) for s in [(4, 64, 128, 128), (256, 64, 4, 4)]]
    graph, counted = Graph.from_jax(step, *shapes), jax.jit(step).lower(*shapes).cost_analysis()
    priced = sum(t for op, t in zip(graph.ids, graph.runtimes, strict=True) if "conv" in op)
    assert priced == pytest.approx(counted["flops"] / roofline.FLOPS_PER_SECOND, rel=0.03)


def test_stop_gradient_moves_nothing():
    graph = Graph.from_jax(jax.lax.stop_gradient, jnp.ones((512, 512)))
    assert graph.total_runtime == roofline.OVERHEAD_SECONDS


def test_a_recomputation_waits_for_the_cotangent():
    block = jax.checkpoint(jnp.sin)
    dag = Graph.from_jax(jax.grad(lambda x: jnp.exp(block(x)).sum()), jnp.ones(8)).to_networkx()
    assert nx.has_path(dag, *(next(op for op in dag if kind in op) for kind in ("exp", "cos")))


def test_dead_code_is_left_out_and_old_logs_that_list_it_still_open(tmp_path):
    graph = jaxsched.Graph.from_jax(lambda x: (lax.sin(x), lax.cos(x))[1], np.ones(4, np.float32))
    assert graph.ids == ("cos_1",)
    header = {"format_version": 1, "graph": "earlier", "num_devices": 2, "prices": 3}
    entry = {"devices": [["sin_0"], ["cos_1"]], "measured": 2.5, "error": None}
    (tmp_path / "log").write_text(f"{json.dumps(header)}\n{json.dumps(entry)}\n")
    with pytest.warns(match="priced differently"):
        search = jaxsched.Search(graph, 2, sampler="list", search="top_k", log=tmp_path / "log")
    assert [one.measured for one in search.result().measurements] == [2.5]


@pytest.mark.filterwarnings("ignore:scan_0 holds")
def test_a_loop_is_not_charged_for_outputs_that_nothing_reads():
    def seconds(extra):
        def run(h):
            return lax.scan(lambda h, _: (h @ h, extra(h)), h, length=5)[0]

        return jaxsched.Graph.from_jax(run, np.ones((64, 64), np.float32)).total_runtime

    assert seconds(lambda h: h @ h.T) == pytest.approx(seconds(lambda _: None))
