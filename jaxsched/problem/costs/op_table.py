"""The work of each kind of op. ONNX's names have capitals, JAX's have none, and PyTorch's
start with `aten.`.

A multiply-add counts as two operations, whatever the type of its numbers.
"""

import collections
import math
import re
import warnings
from collections.abc import Callable

from jaxsched.problem.costs.roofline import OpCall, Work
from jaxsched.utils.errors import EstimateWarning

Rule = Callable[[OpCall], Work]


def _view(call: OpCall) -> Work:
    return Work(0, 0)


def _elementwise(call: OpCall) -> Work:
    return Work(max((t.elements for t in (*call.inputs, *call.outputs)), default=0), call.traffic)


def _lookup(call: OpCall) -> Work:
    """It reads only what it returns."""
    return Work(0, 2 * sum(tensor.bytes for tensor in call.outputs))


def _update(call: OpCall) -> Work:
    """It changes part of its first input in place."""
    return Work(0, 2 * sum(tensor.bytes for tensor in call.inputs[1:]))


def _product(call: OpCall) -> Work:
    depth = call.input(0).axis(-2 if call.settings.get("transA") else -1)
    return Work(2 * call.output.elements * depth, call.traffic)


def _contraction(call: OpCall) -> Work:
    (contracted, _), _ = call.settings["dimension_numbers"]
    depth = math.prod(map(call.input(0).axis, contracted))
    return Work(2 * call.output.elements * depth, call.traffic)


def _ragged_product(call: OpCall) -> Work:
    """Each element of the left side meets one group's columns."""
    numbers = call.settings["ragged_dot_dimension_numbers"]
    (_, contracted), (_, batch) = numbers.dot_dimension_numbers
    others = math.prod(
        map(call.input(1).axis, (*contracted, *batch, *numbers.rhs_group_dimensions))
    )
    return Work(2 * call.input(0).elements * call.input(1).elements / max(others, 1), call.traffic)


def _biased_product(call: OpCall) -> Work:
    """Its first input is added to the product of the others."""
    return Work(2 * call.output.elements * call.input(1).axis(-1), call.traffic)


def _weighted_steps(call: OpCall) -> Work:
    """Each step of each sequence meets every weight matrix."""
    weights = sum(tensor.elements for tensor in call.inputs[1:] if len(tensor.shape) == 2)
    return Work(2 * math.prod(call.input(0).shape[:-1]) * weights, call.traffic)


def _einsum(call: OpCall) -> Work:
    """It takes its operands from the left, and sums over each index as soon as it can."""
    left, arrow, right = call.settings["equation"].replace(" ", "").partition("->")
    terms, lengths = [], collections.defaultdict[str, int](int)
    for term, tensor in zip(left.split(","), call.inputs, strict=False):
        indices = re.findall(r"\.\.\.|\w", term)
        if "..." in indices:  # its axes are numbered from the right, as they broadcast
            place, count = indices.index("..."), len(tensor.shape) - len(indices) + 1
            indices[place : place + 1] = [f"...{axis}" for axis in range(count, 0, -1)]
        for axis, index in enumerate(indices):
            lengths[index] = max(lengths[index], tensor.axis(axis))
        terms.append(set(indices))
    kept = {i for i in lengths if "." in i or (i in right if arrow else left.count(i) == 1)}
    flops, held = 0, terms[0]
    for number, term in enumerate(terms[1:], 2):
        flops += 2 * math.prod(lengths[index] for index in held | term)
        held = (held | term) & kept.union(*terms[number:])
    return Work(flops or call.input(0).elements, call.traffic)


def _convolution(kernel: int) -> Rule:
    def rule(call: OpCall) -> Work:
        numbers, weights = call.settings.get("dimension_numbers"), call.input(kernel)
        channels = weights.axis(numbers.rhs_spec[0] if numbers else 0)
        # The gradient of a strided convolution skips the zeros between its inputs.
        skipped = max(channels, 1) * math.prod(call.settings.get("lhs_dilation", ()))
        return Work(2 * call.output.elements * weights.elements // skipped, call.traffic)

    return rule


def _transposed_convolution(call: OpCall) -> Work:
    return Work(2 * call.input(0).elements * math.prod(call.input(1).shape[1:]), call.traffic)


def _pooling(call: OpCall) -> Work:
    window = call.settings.get("kernel_shape") or call.settings.get("window_dimensions", ())
    return Work(call.output.elements * math.prod(window), call.traffic)


def _recurrent(call: OpCall) -> Work:
    """At each step, each sequence meets all of the input weights and the recurrent weights."""
    steps = call.input(0).axis(0) * call.input(0).axis(1)
    return Work(2 * steps * (call.input(1).elements + call.input(2).elements), call.traffic)


def _attention(past: int) -> Rule:
    """Each query meets each key, the cached ones too, and then each value."""

    def rule(call: OpCall) -> Work:
        query, key, cached = call.input(0), call.input(1), call.input(past)
        keys = (key if key.elements else query).axis(1 if len(key.shape) > 4 else -2)
        keys += cached.axis(-2) if cached.elements else 0
        scored = query.elements if key.elements else call.output.elements  # or else it is packed
        return Work(2 * keys * (scored + call.output.elements), call.traffic)

    return rule


def _projected_attention(call: OpCall) -> Work:
    """Its own weights turn the input into queries, keys and values."""
    tokens = call.input(0).axis(0) * call.input(0).axis(1)
    cached = next((t.axis(-2) for t in call.inputs[4:] if len(t.shape) == 5), 0)
    mixing = 4 * call.output.elements * (call.input(0).axis(1) + cached)
    return Work(2 * tokens * call.input(1).elements + mixing, call.traffic)


def _logarithmic(factor: float) -> Rule:
    def rule(call: OpCall) -> Work:
        elements = call.input(0).elements
        length = max(call.input(0).shape, default=1)
        return Work(factor * elements * math.log2(max(length, 2)), call.traffic)

    return rule


def _cubic(factor: float) -> Rule:
    """For each matrix in the last input, `factor` times its size times the first's short side."""

    def rule(call: OpCall) -> Work:
        side = min(call.input(0).axis(-1), call.input(0).axis(-2))
        return Work(factor * side * call.inputs[-1].elements, call.traffic)

    return rule


_ELEMENTWISE = """
Abs Acos Acosh Add AffineGrid And ArgMax ArgMin Asin Asinh Atan Atanh BatchNormalization Bernoulli
BiasAdd BiasGelu BitCast BitShift BitwiseAnd BitwiseNot BitwiseOr BitwiseXor Cast CastLike Ceil Celu
CenterCropPad Clip Col2Im Compress Concat ConcatFromSequence Constant ConstantOfShape Cos Cosh
CumProd CumSum DepthToSpace DequantizeLinear Div Dropout DynamicQuantizeLinear Elu Equal Erf Exp
Expand Expm1 EyeLike FastGelu Floor Gelu GlobalAveragePool GlobalLpPool GlobalMaxPool Greater
GreaterOrEqual GridSample GroupNormalization HardSigmoid HardSwish Hardmax InstanceNormalization
IsInf IsNaN LRN LayerNormalization LeakyRelu Less LessOrEqual Log Log1p LogSoftmax LpNormalization
Max Mean MeanVarianceNormalization Min Mish Mod Mul Multinomial Neg NegativeLogLikelihoodLoss
NonZero Not OneHot Optional OptionalGetElement OptionalHasElement Or PRelu Pad Pow QLinearAdd
QLinearLeakyRelu QLinearMul QLinearSigmoid QLinearSoftmax QuantizeLinear QuickGelu RMSNormalization
RandomNormal RandomNormalLike RandomUniform RandomUniformLike Range Reciprocal ReduceL1 ReduceL2
ReduceLogSum ReduceLogSumExp ReduceMax ReduceMean ReduceMin ReduceProd ReduceSum ReduceSumSquare
Relu Resize ReverseSequence RotaryEmbedding Round Scatter ScatterElements ScatterND Selu SequenceAt
SequenceConstruct SequenceEmpty SequenceErase SequenceInsert SequenceLength Shrink Sigmoid Sign
SimplifiedLayerNormalization Sin Sinh SkipLayerNormalization SkipSimplifiedLayerNormalization
Softmax SoftmaxCrossEntropyLoss Softplus Softsign SpaceToDepth Split SplitToSequence Sqrt Sub Sum
Swish Tan Tanh ThresholdedRelu Tile TopK Transpose Trilu Upsample Where Xor
GeluGrad ReluGrad SigmoidGrad SoftmaxCrossEntropyLossGrad SoftmaxGrad TanhGrad

abs acos acosh add add_any all_gather all_to_all and approx_top_k argmax argmin asin asinh atan
atan2 atanh axis_index bessel_i0e bessel_i1e bitcast_convert_type broadcast_in_dim cbrt ceil clamp
clz complex concatenate conj convert_element_type copy cos cosh cumlogsumexp cummax cummin cumprod
cumsum device_put digamma div empty empty_ref eq eq_to erf erf_inv erfc exp exp2 expm1 floor freeze
ge gt imag integer_pow iota is_finite le le_to lgamma log log1p logistic lt lt_to max min mul
ne neg new_ref nextafter not num_programs or pad pmax pmin population_count pow
platform_index ppermute program_id psum psum_invariant random_bits random_fold_in random_seed
random_split real reduce reduce_and reduce_max reduce_min reduce_or
reduce_precision reduce_prod reduce_sum reduce_xor rem reshape reshard rev rng_bit_generator round
rsqrt scatter scatter-add scatter-max scatter-min scatter-mul scatter-sub select_and_gather_add
select_and_scatter_add select_n shift_left shift_right_arithmetic
shift_right_logical sign sin sinh split sqrt square squeeze stack sub tan tanh
threefry2x32 tile top_k transpose unstack xor
"""
# PyTorch tags its other elementwise ops as such.
_ATEN_ELEMENTWISE = """
__and__ __invert__ __or__ _to_copy adaptive_avg_pool1d adaptive_avg_pool2d adaptive_avg_pool3d
adaptive_max_pool1d adaptive_max_pool2d all amax amin any arange argmax argmin avg_pool1d avg_pool2d
avg_pool3d batch_norm cat concat constant_pad_nd contiguous cross_entropy_loss cumsum diff dropout
elu empty empty_like eye feature_dropout fill flatten flip float floor_divide full full_like glu
group_norm hardsigmoid hardswish hardtanh instance_norm isin l1_loss layer_norm leaky_relu
lift_fresh_copy linalg_vector_norm linspace log_sigmoid log_softmax logsumexp masked_fill max
max_pool1d max_pool2d max_pool3d mean min mish mse_loss new_empty new_full new_ones new_zeros
nll_loss_nd norm one_hot ones ones_like outer pad pixel_shuffle pixel_unshuffle pointwise prelu rand
rand_like randn randn_like relu6 repeat repeat_interleave reshape rms_norm roll rsub scalar_tensor
scatter scatter_add scatter_reduce silu softmax softplus stack std sum tile to topk tril triu
type_as upsample_bicubic2d upsample_bilinear2d upsample_nearest1d upsample_nearest2d var where zero
zeros zeros_like
"""
_KINDS: tuple[tuple[Rule, str], ...] = (
    (_elementwise, _ELEMENTWISE),
    (_view, "Flatten Identity Reshape Shape Size Squeeze Unsqueeze"),
    (_view, "stop_gradient name optimization_barrier sharding_constraint pvary"),
    (_view, "random_wrap random_unwrap"),
    (_lookup, "Gather GatherBlockQuantized GatherElements GatherND Slice EmbedLayerNormalization"),
    (_lookup, "gather dynamic_slice slice get"),
    (_update, "TensorScatter dynamic_update_slice swap addupdate"),
    # A JAX loop owns what it carries, so it need not copy that to reshape it or to change a part.
    (_view, "loop.reshape loop.squeeze"),
    (_update, "loop.scatter loop.scatter-add loop.scatter-sub loop.scatter-mul"),
    (_update, "loop.scatter-max loop.scatter-min"),
    (_product, "MatMul Gemm FusedMatMul FusedGemm GemmFastGelu MatMulInteger QLinearMatMul QGemm"),
    (_product, "MatMulNBits MatMulBnb4 MatMulIntegerToFloat DynamicQuantizeMatMul"),
    (_contraction, "dot_general scaled_dot"),
    (_ragged_product, "ragged_dot_general"),
    (_einsum, "Einsum"),
    (_convolution(kernel=1), "Conv FusedConv ConvInteger DeformConv conv_general_dilated"),
    (_convolution(kernel=3), "QLinearConv"),
    (_transposed_convolution, "ConvTranspose"),
    (_pooling, "AveragePool LpPool MaxPool MaxUnpool QLinearAveragePool"),
    (_pooling, "reduce_window reduce_window_max reduce_window_min reduce_window_sum"),
    (_recurrent, "RNN GRU LSTM DynamicQuantizeLSTM"),
    (_attention(past=4), "Attention"),
    (_attention(past=6), "MultiHeadAttention"),
    (_attention(past=3), "GroupQueryAttention"),
    (_projected_attention, "com.microsoft.Attention QAttention"),
    (_logarithmic(2), "Unique sort"),
    (_logarithmic(5), "DFT fft"),
    (_cubic(1 / 3), "cholesky"),
    (_cubic(2 / 3), "Det lu"),
    (_cubic(1), "triangular_solve"),
    (_cubic(4 / 3), "qr geqrf"),
    (_cubic(10), "eigh svd"),
)
_ATEN_KINDS: tuple[tuple[Rule, str], ...] = (
    (_elementwise, _ATEN_ELEMENTWISE),
    (_lookup, "embedding index index_select gather take take_along_dim"),
    (_update, "copy index_put index_copy index_add"),
    (_product, "linear matmul mm bmm mv dot inner _grouped_mm _scaled_mm"),
    (_biased_product, "addmm baddbmm addmv"),
    (_einsum, "einsum"),
    (_convolution(kernel=1), "conv1d conv2d conv3d"),
    (_transposed_convolution, "conv_transpose1d conv_transpose2d conv_transpose3d"),
    (_weighted_steps, "lstm gru rnn_tanh rnn_relu"),
    (_attention(past=4), "scaled_dot_product_attention flex_attention"),
    (_logarithmic(2), "sort argsort"),
    (_logarithmic(5), "fft_fft fft_ifft fft_rfft fft_irfft fft_fft2 fft_rfft2 fft_irfft2"),
)
_RULES = {name: rule for rule, names in _KINDS for name in names.split()}
_RULES |= {f"aten.{name}": rule for rule, names in _ATEN_KINDS for name in names.split()}


class Pricer:
    """Looks ops up for one graph, and counts those whose price is only a guess."""

    def __init__(self) -> None:
        self._unknown = collections.Counter[str]()
        self.endless_loops = 0

    def work(self, name: str, call: OpCall, domain: str = "") -> Work:
        """Returns an op's work. An unknown one counts as a pass over its tensors."""
        rule = _RULES.get(f"{domain}.{name}") or _RULES.get(name)
        self._unknown[name] += rule is None
        return (rule or _elementwise)(call)

    def warn(self) -> None:
        """Says which prices may be far too low."""
        if unknown := (+self._unknown).most_common():
            shown = ", ".join(f"{count} {name}" for name, count in unknown[:8])
            warnings.warn(
                f"knows no cost for {self._unknown.total()} ops ({shown}), and priced each as one "
                "pass over its tensors, which may be far too low",
                EstimateWarning,
                stacklevel=3,
            )
        if self.endless_loops:
            warnings.warn(
                f"priced {self.endless_loops} loops of unknown length as one turn",
                EstimateWarning,
                stacklevel=3,
            )
