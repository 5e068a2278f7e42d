"""Score a result file on the paper's simulated targets, and measure its diversity."""

import json
import sys

from absl import flags

import jaxsched
from jaxsched.cli import shared
from jaxsched.reports.tables import format_table
from jaxsched.targets import simulated
from jaxsched.utils.files import write_atomically

ARGUMENTS = "GRAPH RESULT"
FORMAT_VERSION = 1


def define_flags(values: flags.FlagValues) -> None:
    """Defines this command's flags."""
    flags.DEFINE_list(
        "target", None, f"Some of {', '.join(simulated.NAMES)}. By default, all that apply.", values
    )
    flags.DEFINE_integer(
        "seed", 0, "Decides the true runtimes of noisy_runtimes.", flag_values=values
    )
    flags.DEFINE_string("output", None, "Write the scores as JSON here.", values)
    shared.define_reading(values)


def run(values: flags.FlagValues, graph_path: str, result_path: str) -> None:
    """Runs the command."""
    shared.check_outputs(values, ["output"], [graph_path, result_path])
    reading = shared.read_graph(values, graph_path)
    result = jaxsched.load_result(result_path, reading.graph)
    jaxsched.enable_cache()
    scores = jaxsched.evaluate(result, values.target, seed=values.seed)
    if values.output:
        write_atomically(
            values.output, json.dumps({"format_version": FORMAT_VERSION, **scores}, indent=1) + "\n"
        )
    print(shared.what_was_read(graph_path, reading), file=sys.stderr)
    print(format_table([scores]))
