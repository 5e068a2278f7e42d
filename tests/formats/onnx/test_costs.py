import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper
from onnx.helper import make_graph, make_node

import jaxsched
from jaxsched import InputError, Schedule

pytestmark = pytest.mark.filterwarnings("error", "ignore:the .* stays one op")

SQUARE, PRODUCT = [512, 512], 2 * 512**3 / 5e10
MICROSOFT = {"domain": "com.microsoft"}


def value(name, shape=None, kind=TensorProto.FLOAT):
    return helper.make_tensor_value_info(name, kind, shape)


def constant(name, array):
    return make_node("Constant", [], [name], value=numpy_helper.from_array(np.array(array), name))


@pytest.fixture
def save(tmp_path):
    def save(nodes, inputs, functions=(), stated=(), weights=(), **options):
        inputs = [
            value(name, *spec) if isinstance(spec, tuple) else value(name, spec)
            for name, spec in inputs.items()
        ]
        output = helper.make_empty_tensor_value_info("y")
        graph = make_graph(nodes, "test", inputs, [output], weights, value_info=stated)
        versions = {"": 23, "com.microsoft": 1, "ai.onnx.ml": 1, "local": 1}
        opsets = [helper.make_opsetid(*item) for item in versions.items()]
        model = helper.make_model(graph, opset_imports=opsets, functions=functions, ir_version=10)
        onnx.save(model, tmp_path / "model", **options)
        return tmp_path / "model"

    return save


def branch(*nodes):
    return make_graph(nodes, "branch", [], [value(nodes[-1].output[0])])


def test_one_product_costs_the_same_in_every_form(save):
    flag, byte = ([], TensorProto.BOOL), (SQUARE, TensorProto.UINT8)
    inputs = {"x": SQUARE, "q": byte, "packed": ([512, 16, 16], 2), "scales": [8192], "c": flag}
    then, otherwise = branch(make_node("MatMul", "xx", "t")), branch(make_node("Neg", "x", "e"))
    for node in (
        make_node("Einsum", "xx", "y", equation="...ij,jk"),
        make_node("MatMulInteger", "qq", "y"),
        make_node("MatMulNBits", ["x", "packed", "scales"], "y", K=512, N=512, **MICROSOFT),
        make_node("If", "c", "y", then_branch=then, else_branch=otherwise),
    ):
        assert jaxsched.load_graph(save([node], inputs)).total_runtime == pytest.approx(
            PRODUCT, 0.01
        )


def test_loops_and_functions_are_looked_into(save):
    going = value("go", [], TensorProto.BOOL)
    square = make_node("MatMul", ["carry", "carry"], ["next"])
    body = make_graph(
        [square], "body", [value("i", [], 7), going, value("carry")], [going, value("next")]
    )
    nodes = [
        constant("n", 20),
        make_node("Loop", ["n", "", "x"], "h", body=body),
        make_node("MatMul", "hh", "y"),
    ]
    runtimes = jaxsched.load_graph(save(nodes, {"x": SQUARE})).runtimes
    assert runtimes == pytest.approx([20 * PRODUCT, PRODUCT], 0.01)
    with pytest.warns(match="1 loops of unknown length"):
        jaxsched.load_graph(save(nodes[1:], {"x": SQUARE, "n": ([], 7)}))

    each = make_graph([square], "body", [value("carry")], [value("next")])
    scan = make_node("Scan", "x", "y", body=each, num_scan_inputs=1)
    graph = jaxsched.load_graph(save([scan], {"x": [3, *SQUARE]}))
    assert graph.total_runtime == pytest.approx(3 * PRODUCT, 0.01)

    inner = [
        make_node("MatMul", "aa", "l"),
        make_node("MatMul", "aa", "r"),
        make_node("Add", "lr", "b"),
    ]
    function = helper.make_function(
        "local", "Twice", "a", "b", inner, [helper.make_opsetid("", 23)]
    )
    path = save([make_node("Twice", "x", "y", "call", domain="local")], {"x": SQUARE}, [function])
    graph = jaxsched.load_graph(path)
    assert (graph.num_ops, graph.total_runtime) == (3, pytest.approx(2 * PRODUCT, 0.05))
    target = jaxsched.OnnxTarget(path, repeats=1)
    assert target(Schedule([list(graph.ids)], 0, 0)) > 0
    assert target(Schedule([["call"]], 0, 0)) > 0  # as release 0.1.0 read it


@pytest.mark.parametrize(
    ("node", "inputs", "flops"),
    [
        (
            make_node("QLinearConv", "xszwszsz", "y", pads=[1] * 4),
            {"x": ([1, 64, 56, 56], 2), "w": ([64, 64, 3, 3], 2), "s": [], "z": ([], 2)},
            2 * 56 * 56 * 64 * 64 * 9,
        ),
        (
            make_node("LSTM", "xwr", "y", hidden_size=256),
            {"x": [100, 8, 256], "w": [1, 1024, 256], "r": [1, 1024, 256]},
            2 * 100 * 8 * 4 * 256 * 512,
        ),
        (make_node("Attention", "xxx", "y"), {"x": [1, 8, 512, 64]}, 4 * 8 * 512 * 512 * 64),
        (
            make_node("MultiHeadAttention", "xxx", "y", num_heads=8, **MICROSOFT),
            {"x": [1, 512, 512]},
            4 * 8 * 512 * 512 * 64,
        ),
        (
            make_node("Attention", "xw", "y", num_heads=8, **MICROSOFT),
            {"x": [1, 512, 512], "w": [512, 1536]},
            4 * 8 * 512 * 512 * 64 + 2 * 512 * 512 * 1536,
        ),
        (make_node("Einsum", "xxx", "y", equation="ij,jk,kl->il"), {"x": SQUARE}, 4 * 512**3),
    ],
    ids=lambda item: getattr(item, "op_type", ""),
)
def test_hand_worked_prices(save, node, inputs, flops):
    assert jaxsched.load_graph(save([node], inputs)).total_runtime == pytest.approx(
        flops / 5e10, 0.01
    )


def test_shapes_follow_the_dimensions_that_are_given(save):
    nodes = [make_node("Relu", "x", "h"), make_node("Neg", "h", "y")]

    def size(shape, dims):
        path = save(nodes, {"x": shape}, stated=[value("h", [1, 4])])
        return jaxsched.load_graph(path, dims=dims).sizes[0]

    assert size(["batch", 4], {"batch": 64}) == 64 * 4 * 4
    assert size([None, None], {"x": (3, 5)}) == 3 * 5 * 4
    assert size(["past", 4], {"past": 0}) == 0
    with pytest.raises(InputError, match=r"has the shape \['batch', 4\]"):
        size(["batch", 4], {"x": (3, 5)})


@pytest.mark.parametrize(
    ("nodes", "size"),
    [
        (
            [
                make_node("Cast", "x", "h", to=TensorProto.BFLOAT16),
                make_node("Cast", "h", "y", to=1),
            ],
            16,
        ),
        (
            [
                constant("s", np.float32(0.1)),
                make_node("QuantizeLinear", "xs", "h", output_dtype=TensorProto.INT4),
                make_node("DequantizeLinear", "hs", "y"),
            ],
            4,
        ),
        (
            [
                make_node("Softmax", "x", "h"),
                make_node("ZipMap", "h", "y", domain="ai.onnx.ml", classlabels_int64s=range(4)),
            ],
            32,
        ),
    ],
    ids=["bfloat16", "int4", "ZipMap"],
)
def test_profiling_takes_values_that_numpy_lacks(save, nodes, size):
    path = save(nodes, {"x": [2, 4]})
    graph = jaxsched.profile(path, repeats=1)
    assert graph.sizes.tolist() == [size]
    assert jaxsched.OnnxTarget(path)(Schedule([[op] for op in graph.ids], 0, 0)) > 0


def test_profiling_finds_external_data_wherever_it_is_used(save):
    ones = np.ones((64, 64), np.float32)
    inside = make_graph(
        [make_node("Add", ["h", "inner"], "t")],
        "then",
        [],
        [value("t")],
        [numpy_helper.from_array(ones, "inner")],
    )
    nodes = [
        constant("k", ones),
        make_node("Sum", "xkw", "h"),
        make_node(
            "If", "c", "y", then_branch=inside, else_branch=branch(make_node("Neg", "h", "e"))
        ),
    ]
    path = save(
        nodes,
        {"x": [64, 64], "c": ([], TensorProto.BOOL)},
        weights=[numpy_helper.from_array(ones, "w")],
        save_as_external_data=True,
        convert_attribute=True,
        location="weights",
    )
    assert path.stat().st_size < ones.nbytes
    assert jaxsched.profile(path, repeats=1).num_ops == 2


def test_shapes_that_the_model_computes_are_followed(save):
    """As an exported attention layer splits its heads, and expands its mask."""
    nodes = [
        *(constant(name, array) for name, array in {"2": [2], "4": [4], "-": [-1]}.items()),
        make_node("Shape", "x", "s", end=2),
        make_node("Shape", "x", "w", start=2),
        make_node("Div", "w4", "d"),
        make_node("Concat", "s4d", "t", axis=0),
        make_node("Equal", "t-", "e"),
        make_node("Where", "e2t", "u"),
        make_node("Reshape", "xu", "h", "heads"),
        make_node("Transpose", "h", "q", perm=[0, 2, 1, 3]),
        make_node("Transpose", "h", "k", perm=[0, 2, 3, 1]),
        make_node("MatMul", "qk", "p", "scores"),
        make_node("Shape", "p", "z"),
        make_node("Abs", "z", "a"),
        make_node("Expand", "ma", "b", "mask"),
        make_node("Add", "pb", "y"),
    ]
    path = save(nodes, {"x": ["batch", "words", 512], "m": [1]})
    graph = jaxsched.load_graph(path, dims={"batch": 2, "words": 256})
    dag = graph.to_networkx()
    assert dag.nodes["scores"]["runtime"] == pytest.approx(2 * 2 * 256 * 256 * 512 / 5e10, 0.01)
    assert [size for *_, size in dag.out_edges("mask", "size")] == [4 * 2 * 4 * 256 * 256]
    assert {size for *_, size in dag.out_edges("heads", "size")} == {4 * 2 * 256 * 512}


def test_shapes_that_depend_on_the_data_are_counted(save):
    path = save([make_node("Neg", "x", "n"), make_node("NonZero", "n", "y")], {"x": SQUARE})
    with pytest.warns(match="no shape for 1 tensors, 50% of all"):
        jaxsched.load_graph(path)
