"""The flags that name a target, and the targets that they make."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

from absl import flags

import jaxsched
from jaxsched.cli import shared
from jaxsched.problem.graph import Graph
from jaxsched.problem.schedule import Schedule
from jaxsched.search.targets import command, server, simulated
from jaxsched.utils.errors import InputError

Maker = Callable[[Graph], Callable[[Schedule], float]]

REAL = ("target_cmd", "target_server", "target_onnx")


def define_real(values: flags.FlagValues) -> None:
    """Defines the flags of the targets that run something."""
    flags.DEFINE_string(
        "target_cmd",
        None,
        "Measure with this command, run without a shell. It gets the path of a schedule as its "
        "last argument, and prints the makespan on its last line.",
        values,
    )
    flags.DEFINE_string(
        "target_server",
        None,
        "Measure with this command, which is started once. It reads a schedule from each line of "
        "its input, and prints a line with the makespan.",
        values,
    )
    flags.DEFINE_float(
        "target_timeout",
        None,
        f"Seconds for each schedule of a command. A server has {server.TIMEOUT:g} by default.",
        flag_values=values,
    )
    flags.DEFINE_string(
        "target_onnx", None, "Measure by running this ONNX model's ops on threads.", values
    )
    shared.define_inputs(values)


def define_flags(values: flags.FlagValues) -> None:
    """Defines the flags of all targets."""
    define_real(values)
    flags.DEFINE_string(
        "target", None, f"Measure on a simulation: {', '.join(simulated.NAMES)}.", values
    )


def chosen(values: flags.FlagValues) -> str | None:
    """Returns the name of the one flag that gives a target, once the others agree with it."""
    given = [name for name in ("target", *REAL) if values[name].value is not None]
    if len(given) > 1:
        raise InputError(f"give --{given[0]} or --{given[1]}, not both")
    name = given[0] if given else None
    if name and "coordinator" in values and (values.distributed or values.coordinator):
        raise InputError(f"--{name} measures from one process, so it cannot join other hosts")
    if values.target_timeout is not None and name not in ("target_cmd", "target_server"):
        raise InputError("--target_timeout applies only to --target_cmd and --target_server")
    if values.inputs and name != "target_onnx":
        raise InputError("--inputs applies only to --target_onnx")
    return name


def files_read(values: flags.FlagValues) -> list[str | None]:
    """Returns the files that the target needs, which no output may replace."""
    commands = filter(None, (values.target_cmd, values.target_server))
    return [values.target_onnx, *(path for one in commands for path in command.files_named(one))]


@contextlib.contextmanager
def opened(values: flags.FlagValues, kinds: Sequence[str] | None) -> Iterator[Maker | None]:
    """Yields a function from a graph to its target. A program that it has started then ends."""
    name = chosen(values)
    if name == "target_server":
        timeout = server.TIMEOUT if values.target_timeout is None else values.target_timeout
        with jaxsched.ServerTarget(values.target_server, timeout) as running:
            yield lambda _: running
    elif name == "target_cmd":
        program = jaxsched.CommandTarget(values.target_cmd, values.target_timeout)
        yield lambda _: program
    elif name == "target_onnx":
        yield lambda graph: _on_onnx_runtime(values, graph)
    elif name == "target":
        yield lambda graph: simulated.SimulatedTarget(graph, values.target, kinds=kinds)
    else:
        yield None


def plain_time(target: object, measured: float | None) -> dict[str, str]:
    """Returns a line of the summary with the time of ONNX Runtime alone, if that is the target."""
    if measured is None or not hasattr(target, "plain_seconds"):
        return {}
    seconds = target.plain_seconds()
    ratio = f"the best schedule takes {measured / seconds:.3f} of that"
    return {"plain runtime": f"{seconds:<12.6g}ONNX Runtime with no schedule; {ratio}"}


def _on_onnx_runtime(values: flags.FlagValues, graph: Graph) -> Callable[[Schedule], float]:
    from jaxsched.search.targets import onnx_runtime

    target = onnx_runtime.OnnxTarget(
        values.target_onnx, dims=shared.dims(values), inputs=values.inputs
    )
    onnx_runtime.check_matches(target, graph)
    return target
