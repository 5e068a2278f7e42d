"""Find good schedules for a graph and, given a target, the fastest on it."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

from absl import flags

import jaxsched
from jaxsched.cli import cluster, shared, summary, targets
from jaxsched.pipelines import order
from jaxsched.problem import constraints
from jaxsched.problem.graph import Graph, runtimes_by_device
from jaxsched.search import defaults
from jaxsched.search.registry import METHODS
from jaxsched.search.surrogate.prior import HardwarePrior
from jaxsched.search.targets import command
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
        "Seconds for auto to improve, or gflownet to learn the graph. cpsat has 10 by default.",
        flag_values=values,
    )
    for name, (_, meaning) in OUTPUTS.items():
        flags.DEFINE_string(name, None, meaning, values)
    targets.define_flags(values)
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
    search(values, reading.graph, {"read": reading.describe()}, path)


def check_outputs(
    values: flags.FlagValues, path: str | None = None, extra: Sequence[str] = ()
) -> None:
    """Refuses outputs that clash with each other, or with the graph at `path` or another input."""
    inputs = [path, values.hardware, values.checkpoint, *targets.files_read(values)]
    shared.check_outputs(values, [*OUTPUTS, "log", *extra], inputs)


def search(
    values: flags.FlagValues, graph: Graph, heading: dict[str, str], name: str | None = None
) -> None:
    """Schedules `graph`, writes the outputs, and prints the summary after `heading`."""
    if values.torch_csv and not order.actions(graph.ids):
        raise InputError("--torch_csv needs a pipeline, whose ops have names like 2F0, 2I0 and 2W0")
    options = shared.sampling_options(values)
    options |= shared.pick(
        values, "sampler", "temperature", "time_limit", "budget", "search", "log", "hedge"
    )
    options["prior"] = HardwarePrior(**{one: getattr(values, f"prior_{one}") for one in _PRIOR})
    with targets.opened(values, options["hardware"].kinds) as target_of:
        target = command.named(target_of(graph), graph, name) if target_of else None
        if values.sampler == "auto" and not runtimes_by_device(graph):  # which tabu may serve
            annealing.compile_ahead(constraints.searches_lifetimes(graph, options["hardware"]))
        is_writer = cluster.start(values)
        try:
            with shared.working("scheduling"):
                result = jaxsched.schedule(graph, target=target, **options)
        except (Interrupted, InputError, TargetError) as error:
            _report_so_far(values, error, heading)
            raise
    if is_writer:
        with shared.writing(writers(values, result)) as written:
            lines = summary.lines(result) | targets.plain_time(target, result.best.measured)
            summary.show(heading | lines, written)


def _report_so_far(
    values: flags.FlagValues, error: Interrupted | InputError | TargetError, heading: dict[str, str]
) -> None:
    result, is_stopped = error.result, isinstance(error, Interrupted)
    if result is not None and (result.best.measured is not None or is_stopped):
        # The terminal may be gone. On a large graph the baselines take seconds, and Ctrl-C does not
        # wait for them.
        with contextlib.suppress(OSError), shared.writing(writers(values, result)) as written:
            summary.show(heading | summary.lines(result, with_baselines=not is_stopped), written)


def writers(values: flags.FlagValues, result: Any) -> dict[str, Callable[[], None]]:
    """Returns a function for each path that a flag of `OUTPUTS` names."""
    return {
        path: functools.partial(jaxsched.save_result, result, path, OUTPUTS[name][0])
        for name, path in shared.pick(values, *OUTPUTS).items()
        if path
    }
