import os
import threading

import numpy as np
import onnx
import pytest
from onnx import TensorProto, numpy_helper
from onnx.helper import make_graph, make_model, make_node, make_opsetid, make_tensor_value_info

import jaxsched
from experiments.harness.networks import onnx_path
from jaxsched import InputError, OnnxTarget, Schedule, TargetError
from jaxsched.cli.main import run
from jaxsched.problem.costs import roofline
from jaxsched.problem.graph import named_edges


def tensor(name, shape=None, kind=TensorProto.FLOAT):
    return make_tensor_value_info(name, kind, shape)


@pytest.fixture
def save(tmp_path):
    def save(nodes, inputs=(), weights=None, **options):
        arrays = [numpy_helper.from_array(value, name) for name, value in (weights or {}).items()]
        graph = make_graph(
            nodes, "test", [tensor("x", ["batch", 256]), *inputs], [tensor("y")], arrays
        )
        opsets = [make_opsetid("", 17), make_opsetid("custom", 1)]
        onnx.save(
            make_model(graph, opset_imports=opsets, ir_version=8), tmp_path / "model", **options
        )
        return tmp_path / "model"

    return save


@pytest.fixture
def branches(save):
    """Unsorted, with constants, empty and repeated names, and a tensor that one node uses twice."""
    nodes = [
        make_node("Add", ["left", "right"], ["y"], name="join"),
        make_node("MatMul", ["h", "w"], ["left"], name="twin"),
        make_node("Mul", ["h", "h"], ["right"], name="twin"),
        make_node("Relu", ["x"], ["h"]),
        make_node("ConstantOfShape", ["shape"], ["zeros"]),
        make_node("Cos", ["zeros"], ["w"]),
    ]
    return save(nodes, weights={"shape": np.array([256, 256])})


def test_ops_edges_and_costs(branches):
    graph = jaxsched.load_graph(branches, dims={"batch": 512})
    pairs = [("Relu_3", "twin_1"), ("Relu_3", "twin_2"), ("twin_1", "join"), ("twin_2", "join")]
    assert sorted(named_edges(graph)) == [(*pair, 512 * 256 * 4) for pair in pairs]
    assert graph.num_ops == 4
    assert graph.runtimes[graph.ids.index("twin_1")] == roofline.seconds(2 * 512 * 256**2, 0)


def test_symbolic_dimensions(branches):
    with pytest.warns(match="batch as 1"):
        assert jaxsched.load_graph(branches).sizes[0] == 256 * 4
    with pytest.raises(InputError, match="no symbolic dimension 'length'; it has: batch"):
        jaxsched.load_graph(branches, dims={"length": 2})


def test_omitted_optional_values_make_no_edge(save):
    nodes = [
        make_node("Clip", ["x", "", ""], ["h"], "clip"),
        make_node("Dropout", ["h"], ["y", ""], "drop"),
    ]
    assert named_edges(jaxsched.load_graph(save(nodes), dims={"batch": 1})) == [
        ("clip", "drop", 1024)
    ]


@pytest.mark.filterwarnings("ignore:found no shape")
@pytest.mark.filterwarnings("ignore:the .* stays one op")
def test_values_captured_by_nested_bodies_make_edges(save):
    def branch(node):
        return make_graph([node], "branch", [], [tensor(node.output[0])])

    then, otherwise = (
        branch(make_node("Add", ["a", "carry"], ["t"])),
        branch(make_node("Neg", ["b"], ["e"])),
    )
    going = tensor("go", [], TensorProto.BOOL)
    body = make_graph(
        [make_node("If", ["go"], ["next"], then_branch=then, else_branch=otherwise)],
        "body",
        [tensor("turn", [], TensorProto.INT64), going, tensor("carry")],
        [going, tensor("next")],
    )
    nodes = [
        make_node("Loop", ["count", "", "x"], ["y"], "loop", body=body),
        make_node("Relu", ["x"], ["a"], "a"),
        make_node("Sin", ["x"], ["b"], "b"),
    ]
    graph = jaxsched.load_graph(save(nodes, weights={"count": np.array(2)}), dims={"batch": 1})
    assert sorted(edge[:2] for edge in named_edges(graph)) == [("a", "loop"), ("b", "loop")]


def test_unknown_shapes_are_counted(save):
    nodes = [make_node("Mystery", ["x"], ["h"], domain="custom"), make_node("Relu", ["h"], ["y"])]
    with pytest.warns(match="no shape for 2 tensors"), pytest.warns(match="1 Mystery"):
        assert jaxsched.load_graph(save(nodes), dims={"batch": 2}).sizes.tolist() == [2048]


@pytest.mark.parametrize(
    ("source", "message"), [("y", "cycle: .*first"), ("ghost", "'ghost', which nothing makes")]
)
def test_broken_models_are_refused(save, source, message):
    nodes = [make_node("Relu", [source], ["h"], "first"), make_node("Relu", ["h"], ["y"], "second")]
    with pytest.raises(InputError, match=message):
        jaxsched.load_graph(save(nodes), dims={"batch": 1})


def test_absent_external_weights_do_not_matter(save, tmp_path):
    weights = {"w": np.ones((256, 8), np.float32)}
    path = save(
        [make_node("MatMul", ["x", "w"], ["y"])],
        weights=weights,
        save_as_external_data=True,
        location="w.bin",
    )
    before = jaxsched.load_graph(path, dims={"batch": 1})
    assert jaxsched.profile(path, dims={"batch": 1}).ids == before.ids
    (tmp_path / "w.bin").unlink()
    assert jaxsched.load_graph(path, dims={"batch": 1}) == before
    with pytest.warns(match="random values for 1 weights"):
        assert jaxsched.profile(path, dims={"batch": 1}).ids == before.ids


@pytest.mark.filterwarnings("ignore:found no shape")
def test_the_example_graph_is_inception_without_its_constants():
    estimated, measured = jaxsched.load_graph(onnx_path("inception_v1")), jaxsched.example_graph()
    assert estimated.num_ops == 143
    assert named_edges(estimated) == named_edges(measured)


def test_profile_then_search_on_the_real_runtime(branches, tmp_path, capsys):
    path = str(tmp_path / "graph.json")
    assert run(["profile", str(branches), "--dims=batch=8", f"--output={path}"]) == 0
    graph = jaxsched.load_graph(path)
    assert named_edges(graph) == named_edges(jaxsched.load_graph(branches, dims={"batch": 8}))
    assert (graph.runtimes > 0).all()
    flags = ["--dims=batch=8", "--sampler=list", "--search=top_k", "--num_devices=2"]
    assert run(["schedule", path, f"--target_onnx={branches}", *flags]) == 0
    assert "best of 1 measurements" in capsys.readouterr().out


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="only Linux has it")
@pytest.mark.parametrize(("cores", "expected"), [({4, 5, 9}, [[4, 9], [5]]), ({4}, [])])
def test_devices_get_cores_of_their_own_if_there_are_enough(branches, monkeypatch, cores, expected):
    target, given = OnnxTarget(branches, dims={"batch": 4}, repeats=1), {}
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: cores)
    monkeypatch.setattr(
        os, "sched_setaffinity", lambda _, own: given.update({threading.get_ident(): own})
    )
    target(Schedule([["Relu_3", "twin_2", "join"], ["twin_1"]], 0, 0))
    assert sorted(given.values()) == expected
    assert threading.get_ident() not in given


def test_the_target_runs_each_chain_on_its_own_thread_and_checks_outputs(branches, monkeypatch):
    target, threads = OnnxTarget(branches, dims={"batch": 4}, repeats=1), {}
    schedule = Schedule([["Relu_3", "twin_2", "join"], ["twin_1"]], 0, 0)
    run_op = target._program.run

    def faulty(op, values):
        threads.setdefault(threading.get_ident(), []).append(op.id)
        run_op(op, values)
        if op.id == "twin_1":
            values["left"] *= 1.01

    assert target(schedule) > 0
    with pytest.raises(InputError, match="deadlocks"):
        target(Schedule([["join", "Relu_3", "twin_2"], ["twin_1"]], 0, 0))
    monkeypatch.setattr(target._program, "run", faulty)
    with pytest.raises(TargetError, match="differs from that of a plain run"):
        target(schedule)
    assert sorted(threads.values()) == schedule.devices


def test_a_weight_is_the_memory_of_its_first_reader(branches, save):
    for read in (jaxsched.load_graph, jaxsched.profile):
        graph = read(branches, dims={"batch": 1})  # whose weight is computed from constants
        held = {op: size for op, size in zip(graph.ids, graph.memory, strict=True) if size}
        assert held == {"twin_1": 256 * 256 * 4}
    nodes = [make_node("MatMul", ["x", "w"], ["h"]), make_node("MatMul", ["h", "w"], ["y"])]
    shared = save(nodes, weights={"w": np.ones((256, 256), np.float32)})
    assert jaxsched.load_graph(shared, dims={"batch": 1}).memory.tolist() == [256 * 256 * 4, 0]
