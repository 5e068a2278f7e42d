"""The cost model for ONNX and JAX ops that nobody has timed: a roofline for one CPU core."""

FLOPS_PER_SECOND = 5e10
BYTES_PER_SECOND = 1e10
OVERHEAD_SECONDS = 1e-6


def seconds(flops: float, bytes_moved: float) -> float:
    """Returns the time of an op that is bound by either its arithmetic or its memory traffic."""
    return OVERHEAD_SECONDS + max(flops / FLOPS_PER_SECOND, bytes_moved / BYTES_PER_SECOND)
