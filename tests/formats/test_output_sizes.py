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
    assert json.loads((tmp_path / "again.json").read_text())["format_version"] == 3
    assert jaxsched.load_graph(tmp_path / "again.json").output_sizes.tolist() == [2048, 0]


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ('digraph { a [time=1, output_size="1x3x224"] }', "'1x3x224'"),
        ("digraph { a [time=1, output_size=-1] }", "'-1.0'"),
        ('{"nodes": [{"id": "a", "runtime": 1, "output_size": [7, 7]}], "edges": []}', r"\[7, 7\]"),
        ("id,time,deps,Output size (MB)\na,1,,2\nb,1,a,3", "sizes stay in MB"),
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
