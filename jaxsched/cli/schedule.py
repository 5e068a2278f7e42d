"""Find good schedules for a graph and, given a target, the fastest on it."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

from absl import flags

import jaxsched
from jaxsched.cli import cluster, runtime, shared, summary
from jaxsched.pipelines import order
from jaxsched.problem.graph import Graph, runtimes_by_device
from jaxsched.problem.result import Result
from jaxsched.problem.schedule import Schedule
from jaxsched.search import defaults
from jaxsched.search.registry import METHODS
from jaxsched.search.surrogate.prior import HardwarePrior
from jaxsched.search.targets import simulated
from jaxsched.solvers.local_search import annealing
from jaxsched.utils.errors import InputError, Interrupted, TargetError

ARGUMENTS = "GRAPH"
OUTPUTS = {
    "output": ("json", "Write the result file here."),
    "plot": ("plot", "Write a Gantt chart here: .png, .svg or .pdf."),
    "report": ("html", "Write a self-contained HTML report here."),
    "trace": ("trace", "Write a trace for Perfetto here."),
    "csv": ("csv", "Write the best schedule as a table here."),
    "torch_csv": ("torch", "Write a pipeline's best schedule here, for PyTorch to load."),
}
_PRIOR = {
    "latency": "The largest extra latency to allow for, in mean runtimes.",
    "transfer": "The same for the time to send an edge of mean size.",
    "runtime_error": "The spread to allow for in the logarithm of each runtime.",
    "speed_error": "The same for each device's speed.",
    "link_error": "The same for each link's cost.",
    "overhead": "The largest extra overhead of a hand-off to allow for, in mean runtimes.",
}


def define_flags(values: flags.FlagValues) -> None:
    """Defines this command's flags."""
    define_searching(values)
    shared.define_reading(values)


def define_searching(values: flags.FlagValues) -> None:
    """Defines the flags of `search`."""
    shared.define_sampling(values, samples=defaults.SAMPLES)
    flags.DEFINE_string("sampler", defaults.SAMPLER, f"One of {', '.join(METHODS)}.", values)
    flags.DEFINE_float(
        "temperature", None, "By default, four that suit the graph.", flag_values=values
    )
    flags.DEFINE_float(
        "time_limit",
        None,
        "Seconds for auto to go on improving. For cpsat it is 10 by default.",
        flag_values=values,
    )
    for name, (_, meaning) in OUTPUTS.items():
        flags.DEFINE_string(name, None, meaning, values)
    flags.DEFINE_string(
        "target_cmd",
        None,
        "Measure with this command, run without a shell. It gets the path of a schedule as its "
        "last argument, and prints the makespan on its last line.",
        values,
    )
    shared.define_inputs(values)
    flags.DEFINE_float("target_timeout", None, "Seconds to allow --target_cmd.", flag_values=values)
    flags.DEFINE_string(
        "target", None, f"Measure on a simulation: {', '.join(simulated.NAMES)}.", values
    )
    flags.DEFINE_string(
        "target_onnx", None, "Measure by running this ONNX model's ops on threads.", values
    )
    flags.DEFINE_integer("budget", defaults.BUDGET, "The most measurements.", flag_values=values)
    flags.DEFINE_string(
        "search", defaults.SEARCH, "adaptive, or top_k to measure the model's best.", values
    )
    flags.DEFINE_string("log", None, "Append each measurement here, and resume from it.", values)
    flags.DEFINE_bool("hedge", False, "Choose candidates that cover other hardware too.", values)
    for name, default in vars(defaults.PRIOR).items():
        flags.DEFINE_float(f"prior_{name}", default, _PRIOR[name], flag_values=values)
    cluster.define_flags(values)


def run(values: flags.FlagValues, path: str) -> None:
    """Runs the command."""
    check_outputs(values, path)
    reading = shared.read_graph(values, path)
    search(values, reading.graph, {"read": reading.describe()})


def check_outputs(
    values: flags.FlagValues, path: str | None = None, extra: Sequence[str] = ()
) -> None:
    """Refuses outputs that clash with each other, or with the graph at `path` or another input."""
    inputs = [path, values.hardware, values.checkpoint, values.target_onnx]
    shared.check_outputs(values, [*OUTPUTS, "log", *extra], inputs)


def search(values: flags.FlagValues, graph: Graph, heading: dict[str, str]) -> None:
    """Schedules `graph`, writes the outputs, and prints the summary after `heading`."""
    if values.torch_csv and not order.actions(graph.ids):
        raise InputError("--torch_csv needs a pipeline, whose ops have names like 2F0, 2I0 and 2W0")
    options = shared.sampling_options(values)
    options |= shared.pick(
        values, "sampler", "temperature", "time_limit", "budget", "search", "log", "hedge"
    )
    prior = HardwarePrior(**{name: getattr(values, f"prior_{name}") for name in _PRIOR})
    target = _target(values, graph)
    if values.sampler == "auto" and not runtimes_by_device(graph):  # which tabu search may serve
        annealing.compile_ahead(options["hardware"].lifetimes)
    is_writer = runtime.start(values)
    try:
        with shared.working("scheduling"):
            result = jaxsched.schedule(graph, target=target, prior=prior, **options)
    except (Interrupted, InputError, TargetError) as error:
        if error.result is not None and (
            error.result.best.measured is not None or isinstance(error, Interrupted)
        ):
            with contextlib.suppress(OSError):  # the terminal may be gone
                # On a large graph the baselines take seconds, which Ctrl-C does not wait for.
                _report(values, error.result, heading, not isinstance(error, Interrupted))
        raise
    if is_writer:
        _report(values, result, heading)


def _target(values: flags.FlagValues, graph: Graph) -> Callable[[Schedule], float] | None:
    given = [
        name for name in ("target", "target_cmd", "target_onnx") if values[name].value is not None
    ]
    if len(given) > 1:
        raise InputError(f"give --{given[0]} or --{given[1]}, not both")
    if given and (values.distributed or values.coordinator):
        raise InputError(f"--{given[0]} measures from one process, so it cannot join other hosts")
    if values.target_cmd is not None:
        return jaxsched.CommandTarget(values.target_cmd, values.target_timeout)
    if values.target_timeout is not None:
        raise InputError("--target_timeout applies only to --target_cmd")
    if values.inputs and values.target_onnx is None:
        raise InputError("--inputs applies only to --target_onnx")
    if values.target_onnx is not None:
        from jaxsched.search.targets import onnx_runtime

        target = onnx_runtime.OnnxTarget(
            values.target_onnx, dims=shared.dims(values), inputs=values.inputs
        )
        onnx_runtime.check_matches(target, graph)
        return target
    if values.target is None:
        return None
    return simulated.SimulatedTarget(graph, values.target, kinds=shared.read_hardware(values).kinds)


def _report(
    values: flags.FlagValues, result: Result, heading: dict[str, str], with_baselines: bool = True
) -> None:
    with shared.writing(writers(values, result)) as written:
        summary.show(heading | summary.lines(result, with_baselines), written)


def writers(values: flags.FlagValues, result: Any) -> dict[str, Callable[[], None]]:
    """Returns a function for each path that a flag of `OUTPUTS` names."""
    return {
        path: functools.partial(jaxsched.save_result, result, path, OUTPUTS[name][0])
        for name, path in shared.pick(values, *OUTPUTS).items()
        if path
    }
