import json

import jax.numpy as jnp
import pytest
from onnx import TensorProto, helper

import jaxsched
from jaxsched import Graph, Hardware, InputError


@pytest.mark.parametrize(
    "content",
    [
        'digraph { node [time=1]; a [output_size="2 KiB"]; b [output_size=0]; a -> b [size=9] }',
        "id,time,deps,size,Output bytes\na,1,,9,2048\nb,1,a,,",
        "id,time,deps,size,Output size (KiB)\na,1,,9,2\nb,1,a,,0",
    ],
)
def test_files_give_them_and_keep_them(content, load, tmp_path):
    graph = load(content)
    assert (graph.output_sizes.tolist(), graph.sizes.tolist()) == ([2048, 0], [9])
    jaxsched.save_graph(graph, tmp_path / "again.json")
    assert jaxsched.load_graph(tmp_path / "again.json").output_sizes.tolist() == [2048, 0]


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ('digraph { a [time=1, output_size="1x3x224"] }', "'1x3x224'"),
        ("digraph { a [time=1, output_size=-1] }", "'-1.0'"),
        ('{"nodes": [{"id": "a", "runtime": 1, "output_size": [7, 7]}], "edges": []}', r"\[7, 7\]"),
    ],
)
def test_one_that_is_no_amount_matters_only_with_lifetimes(content, complaint, load):
    graph = load(content)
    assert jaxsched.schedule(graph, sampler="list").best.makespan == graph.num_ops
    with pytest.raises(InputError, match=f"output_size of op 'a' is no amount.*{complaint}"):
        jaxsched.schedule(graph, sampler="list", hardware=Hardware(lifetimes=True))


def test_a_task_of_a_workflow_makes_all_its_files(load):
    def task(name, **files):
        listed = [{"name": n, "link": link, "size": size} for n, (link, size) in files.items()]
        return {"name": name, "runtime": 1, "files": listed}

    tasks = [
        task("a", x=("output", 3), log=("output", 4)),
        task("b", x=("input", 3), y=("output", 5)),
    ]
    graph = load(json.dumps({"workflow": {"tasks": tasks}}))
    assert (graph.output_sizes.tolist(), graph.sizes.tolist()) == ([7, 5], [3])


def test_an_onnx_op_makes_what_is_read_or_returned(load):
    def value(name, *shape):
        return helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)

    nodes = [
        helper.make_node("Split", ["x"], ["left", "right"], "split", num_outputs=2),
        helper.make_node("Dropout", ["left"], ["y", "mask"], "drop"),
    ]
    model = helper.make_graph(nodes, "g", [value("x", 8)], [value("y", 4), value("right", 4)])
    assert load(helper.make_model(model).SerializeToString()).output_sizes.tolist() == [32, 16]


def test_an_equation_makes_what_is_read_or_returned():
    def fn(x):
        return jnp.sum(jnp.outer(x, x))

    assert Graph.from_jax(fn, jnp.ones(5)).output_sizes.tolist()[-2:] == [100, 4]
    assert jaxsched.JaxTarget(fn, jnp.ones(5)).graph.output_sizes.tolist()[-1] == 4


@pytest.mark.parametrize(
    "content",
    [
        "id,time,deps,Output size (GB)\na,1,,40\nb,1,a,40",
        "id,time,memory,size,deps\na,1,1 GB,40 GB,\nb,1,1 GB,40 GB,a",
        'digraph { node [time=1]; a -> b [size="40 GB"] }',
    ],
)
def test_sizes_in_another_unit_are_never_counted_as_bytes(content, load):
    with pytest.raises(InputError, match="sizes are in GB, and memory is in bytes"):
        jaxsched.schedule(load(content), hardware=Hardware(memory="16GB", lifetimes=True))


def adding_twice(shape):
    nodes = [helper.make_node("Add", [a, "W"], [b], b) for a, b in ("xy", "zu")]
    values = [helper.make_tensor_value_info(n, TensorProto.FLOAT, shape) for n in "xzyu"]
    weight = helper.make_tensor("W", TensorProto.FLOAT, [100], [0] * 100)
    graph = helper.make_graph(nodes, "twice", values[:2], values[2:], [weight])
    return helper.make_model(graph).SerializeToString()


def test_a_weight_is_held_by_every_device_that_reads_it(load, tmp_path):
    jaxsched.save_graph(load(adding_twice([100])), tmp_path / "graph.json")
    graph = jaxsched.load_graph(tmp_path / "graph.json")
    assert graph == load(adding_twice([100])) == Graph.from_networkx(graph.to_networkx())
    assert jaxsched.schedule(graph, 2, sampler="heft").peak_memory == [800, 800]
    for hardware in (Hardware(memory=[1200, 799]), Hardware(memory=[400, 399], lifetimes=False)):
        best = jaxsched.schedule(graph, hardware=hardware, sampler="heft").best
        assert list(map(len, best.devices)) == [2, 0]


@pytest.mark.filterwarnings("ignore::jaxsched.EstimateWarning")
def test_a_limit_is_refused_on_guessed_shapes(load):
    with pytest.raises(InputError, match="--dims=batch"):
        jaxsched.schedule(load(adding_twice(["batch", 100])), hardware=Hardware(memory="1GB"))
