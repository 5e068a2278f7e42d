"""Models whose work or weights are not where a plain list of nodes has them."""

import numpy as np
import onnx.parser
import pytest

import jaxsched
from jaxsched import InputError

HEAD = '<ir_version: 9, opset_import: ["" : 19, "com.microsoft" : 1]>'


@pytest.fixture
def saved(tmp_path):
    def saved(text, **weights):
        model = onnx.parser.parse_model(HEAD + text)
        model.graph.initializer.extend(
            onnx.numpy_helper.from_array(v, k) for k, v in weights.items()
        )
        onnx.save(model, tmp_path / "model.onnx")
        return tmp_path / "model.onnx"

    return saved


def test_a_branch_holds_the_weights_of_both_sides_and_is_warned_of(saved):
    path = saved("""m (float[2] x, bool c) => (float[2] y) { [pick] y = If (c) <
        then_branch = t () => (float[2] a) <float[2] w = {1, 2}> { a = Mul (x, w) },
        else_branch = e () => (float[2] b) {
            k = Constant <value = float[1] {3}> () b = Add (x, k) }> }""")
    with pytest.warns(match="the If 'pick' holds 100% of the time"):
        assert jaxsched.load_graph(path).memory.tolist() == [12]


def test_a_quantised_weight_stays_small_also_behind_a_transpose(saved):
    text = """m (float[1,8] x) => (float[1,4] y) {
        wide = DequantizeLinear (w, scale) turned = Transpose (wide) y = MatMul (x, turned) }"""
    path = saved(text, w=np.ones((4, 8), np.int8), scale=np.ones((), np.float32))
    assert jaxsched.load_graph(path).memory.tolist() == [32 + 4]


@pytest.mark.parametrize(
    ("shape", "node"),
    [
        ("1,5,64", 'GroupQueryAttention <num_heads = 4, kv_num_heads = 2> (x, "", "")'),
        ("1,5,4,3,8", "MultiHeadAttention <num_heads = 4> (x)"),
        ("1,5,6", "Attention <num_heads = 4> (x, w)"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_packed_attention_returns_only_the_queries_width(saved, shape, node):
    text = f"m (float[{shape}] x) => (float[?,?,?] y) {{ a = com.microsoft.{node} y = Relu (a) }}"
    assert jaxsched.load_graph(saved(text, w=np.ones((6, 96), np.float32))).sizes.tolist() == [
        5 * 32 * 4
    ]


@pytest.mark.filterwarnings("ignore:the Loop")
def test_a_loop_over_a_shape_runs_that_many_turns(saved):
    path = saved("""m (float[n,2] x, float[9,9] h) => (float[9,9] y) <int64 i = {0}> {
        s = Shape (x) turns = Gather (s, i)
        y = Loop (turns, "", h) <body = b (int64 k, bool c, float[9,9] u)
            => (bool d, float[9,9] v) {
            d = Identity (c) v = MatMul (u, u) }> }""")
    few, many = (jaxsched.load_graph(path, dims={"n": n}).runtimes[-1] - 1e-6 for n in (3, 30))
    assert many == pytest.approx(10 * few)


def test_profiling_fills_masks_with_ones_and_takes_the_users_inputs(saved, tmp_path):
    text = "m (int64[n] NAME) => (int64[?,?] y) { a = NonZero (NAME) y = Abs (a) }"
    masked = jaxsched.profile(saved(text.replace("NAME", "token_mask")), dims={"n": 4}, repeats=1)
    np.savez(tmp_path / "inputs.npz", ids=[5, 0, 7])
    path = saved(text.replace("NAME", "ids"))
    given = jaxsched.profile(path, inputs=tmp_path / "inputs.npz", repeats=1)
    assert (masked.sizes.tolist(), given.sizes.tolist()) == ([32], [16])
    with pytest.raises(InputError, match=r"model\.onnx: expected arrays by name"):
        jaxsched.profile(path, inputs=path)
