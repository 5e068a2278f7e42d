"""Sample graphs, or folders of them, at many temperatures. Tabulate speedup and diversity."""

import contextlib
import json
import sys

from absl import flags

import jaxsched
from jaxsched.cli import cluster, runtime, shared
from jaxsched.reports.figures import save_figure
from jaxsched.reports.tables import format_table
from jaxsched.utils.files import write_atomically

ARGUMENTS = "GRAPH..."


def define_flags(values: flags.FlagValues) -> None:
    """Defines this command's flags."""
    flags.DEFINE_list(
        "temperatures", None, "Such as 0.001,0.01. By default, eight from 0.0001 to 0.3.", values
    )
    shared.define_sampling(values, samples=256)
    flags.DEFINE_integer(
        "corrections",
        0,
        "Rounds that move the samples towards R/Z, such as 100.",
        flag_values=values,
    )
    flags.DEFINE_string("output", None, "Write the table as JSON here.", values)
    flags.DEFINE_string("plot", None, "Write the plot here: .png, .svg or .pdf.", values)
    shared.define_reading(values)
    cluster.define_flags(values)


def run(values: flags.FlagValues, *paths: str) -> None:
    """Runs the command."""
    inputs = [*paths, values.hardware, values.checkpoint]
    shared.check_outputs(values, ["output", "plot"], inputs)
    readings = shared.read_graphs(values, paths)
    shared.check_outputs(values, ["output", "plot"], list(readings))
    options = shared.sampling_options(values) | shared.pick(values, "corrections")
    if values.temperatures is not None:
        options["temperatures"] = shared.numbers("temperatures", values.temperatures)
    is_writer = runtime.start(values)
    with shared.working("sweeping") if len(readings) == 1 else contextlib.nullcontext():
        sweep = jaxsched.sweep({path: one.graph for path, one in readings.items()}, **options)
    if not is_writer:
        return
    for path, reading in readings.items():
        print(shared.what_was_read(path, reading), file=sys.stderr)
    document = json.dumps(sweep.to_dict(), indent=1) + "\n"
    writers = {
        values.output: lambda: write_atomically(values.output, document),
        values.plot: lambda: save_figure(jaxsched.plot_sweep(sweep), values.plot),
    }
    with shared.writing({path: write for path, write in writers.items() if path}):
        print(shared.printable(format_table(sweep.rows)))
