"""Write a graph of any supported format as native JSON."""

from collections.abc import Callable

from absl import flags

import jaxsched
from jaxsched.cli import shared
from jaxsched.formats.load import Reading
from jaxsched.utils.errors import InputError

ARGUMENTS = "GRAPH"


def define_flags(values: flags.FlagValues) -> None:
    """Defines this command's flags."""
    flags.DEFINE_string("output", None, "The graph file to write. Required.", values)
    shared.define_reading(values)


def run(values: flags.FlagValues, path: str) -> None:
    """Runs the command."""
    write_graph(values, path, lambda: shared.read_graph(values, path))


def write_graph(values: flags.FlagValues, path: str, make: Callable[[], Reading]) -> None:
    """Checks `--output`, and only then makes the graph and writes it there."""
    if not values.output:
        raise InputError("--output is required")
    shared.check_outputs(values, ["output"], [path])
    reading = make()
    graph = reading.graph
    jaxsched.save_graph(graph, values.output)
    print(shared.what_was_read(path, reading))
    print(
        f"wrote {shared.printable(values.output)}: {graph.num_ops} ops, {len(graph.edges)} edges, "
        f"total runtime {graph.total_runtime:.6g}"
    )
