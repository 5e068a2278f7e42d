"""The largest inputs that jaxsched accepts. Larger ones are refused before any allocation."""

from jaxsched.utils.errors import InputError

MAX_OPS = 131_072
MAX_PAIRWISE_OPS = 16_384  # where the cost grows with the square of the graph
MAX_EDGES = 2_000_000
MAX_ACTIONS = 131_072  # in a planned step of a pipeline: three for each stage and microbatch
MAX_DEVICES = 64
MAX_DEVICE_NAMES = 256  # indices and kinds in all of a graph's runtimes
MAX_SAMPLES = 1_000_000
MAX_SAMPLED_OPS = 1000 * MAX_OPS  # samples x ops: every sample is kept on the host
MAX_CORRECTIONS = 100_000
MAX_STEPS = 10_000_000  # of active search
MAX_SWEPT_SAMPLES = 2**28  # over all graphs and temperatures: each keeps its speedup
MAX_COMPARED = 10_000  # schedules in a row of a sweep, of which each pair is compared
MAX_SEED = 2**32 - 1
MAX_TEXT_BYTES = 128 * 2**20
MAX_STORED_BYTES = 2**32  # of a file that jaxsched wrote; it writes none that is larger
MAX_ONNX_BYTES = 2**31 - 1  # protobuf's own limit
MAX_NESTING = 64


def check_graph_size(ops: int = 0, edges: int = 0) -> None:
    """Refuses a graph of which this much has been counted so far."""
    for what, count, limit in (("ops", ops, MAX_OPS), ("edges", edges, MAX_EDGES)):
        if count > limit:
            raise InputError(f"the graph has at least {count:,} {what}; the limit is {limit:,}")


def check_stored_size(num_bytes: int) -> None:
    """Refuses to read or write a file of this size."""
    if num_bytes > MAX_STORED_BYTES:
        raise InputError(f"the file would pass the limit of {MAX_STORED_BYTES // 2**20:,} MiB")


def check_depth(depth: int) -> None:
    """Refuses a file that nests this deep."""
    if depth > MAX_NESTING:
        raise InputError(f"the file nests deeper than the limit of {MAX_NESTING} levels")
