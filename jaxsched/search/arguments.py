"""Checks the arguments that `schedule`, `Search` and `sweep` share, before any work is done."""

from jaxsched.problem import limits
from jaxsched.problem.errors import InputError, brief, check_integer, check_number
from jaxsched.problem.files import PathLike
from jaxsched.problem.graph import Graph
from jaxsched.problem.hardware import Hardware, device_counts, expand
from jaxsched.samplers.interface import Job
from jaxsched.training import weights

_DEFAULT_DEVICES = 4


def make_job(
    graph: Graph,
    num_devices: int | None,
    hardware: Hardware,
    temperature: float | None,
    checkpoint: PathLike | None,
    time_limit: float = 10.0,
) -> Job:
    """Returns the job that these arguments describe."""
    if not isinstance(graph, Graph):
        raise InputError(
            "graph must be a jaxsched.Graph, from load_graph or Graph.from_networkx, "
            f"not {brief(graph)}"
        )
    if not isinstance(hardware, Hardware):
        raise InputError(f"hardware must be a jaxsched.Hardware, not {brief(hardware)}")
    if num_devices is None:
        num_devices = max(device_counts(hardware).values(), default=_DEFAULT_DEVICES)
    machine = expand(hardware, check_integer("num_devices", num_devices, 1, limits.MAX_DEVICES))
    if temperature is not None:
        temperature = check_number("temperature", temperature, positive=True)
    if checkpoint is not None:
        weights.load(checkpoint)
    return Job(
        graph,
        machine,
        temperature,
        checkpoint,
        check_number("time_limit", time_limit, positive=True),
    )


def check_samples(graph: Graph, samples: int) -> int:
    """Returns `samples` if that many schedules of `graph` fit in memory."""
    samples = check_integer("samples", samples, 1, limits.MAX_SAMPLES)
    if samples * graph.num_ops > limits.MAX_SAMPLED_OPS:
        raise InputError(
            f"{samples:,} samples of {graph.num_ops:,} ops is past the limit of "
            f"{limits.MAX_SAMPLED_OPS:,} for their product"
        )
    return samples
