"""The few padded sizes that problems are rounded up to, so that each compiles once."""

from jaxsched.utils import limits

_FEWEST_OPS, _FEWEST_DEVICES = 32, 4
_LARGE_STRIDE, _LARGE_BUCKETS_PER_DOUBLING = 1024, 4
_EDGES_PER_OP = 64


def power_of_two(count: int) -> int:
    """Returns the least power of two that is at least `count`."""
    return 1 << max(count - 1, 0).bit_length()


def round_up(count: int, multiple: int) -> int:
    """Returns the least multiple of `multiple` that is at least `count`."""
    return -(-count // multiple) * multiple


def op_bucket(num_ops: int) -> int:
    """Returns the padded number of ops: 32, 64, ..., 1,024, then at most four to a doubling."""
    if num_ops > _LARGE_STRIDE:
        stride = power_of_two(num_ops) // (2 * _LARGE_BUCKETS_PER_DOUBLING)
        return round_up(num_ops, max(stride, _LARGE_STRIDE))
    return max(_FEWEST_OPS, power_of_two(num_ops))


def device_bucket(num_devices: int) -> int:
    """Returns the padded number of devices: 4, 8, ..., 64."""
    return max(_FEWEST_DEVICES, power_of_two(num_devices))


def edge_bucket(ops: int, num_edges: int) -> int:
    """Returns the padded number of edges. Unused entries are never read, so it is generous."""
    most = min(ops * (ops - 1) // 2, limits.MAX_EDGES)
    return max(1, min(most, max(_EDGES_PER_OP * ops, power_of_two(num_edges))))
