"""Score a result file or measure it again on any target, or time a pipeline's PyTorch CSV."""

import json
import sys
import warnings
from typing import Any

from absl import flags

import jaxsched
from jaxsched.cli import shared, summary, targets
from jaxsched.formats import text
from jaxsched.formats.table import layers as layer_table
from jaxsched.pipelines import layers, on_graphs, order
from jaxsched.pipelines import plan as plans
from jaxsched.pipelines.costs import Cuts
from jaxsched.pipelines.replay import Replay
from jaxsched.problem.hardware import expand
from jaxsched.reports.tables import format_table
from jaxsched.search import defaults
from jaxsched.search.targets import command, simulated
from jaxsched.utils.errors import InputError, JaxschedWarning, check_integer, located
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
    targets.define_real(values)
    meaning = f"How many candidates such a target measures, by default {defaults.SWEEP_BUDGET}."
    flags.DEFINE_integer("budget", None, meaning, flag_values=values)
    flags.DEFINE_string("output", None, "Write the scores as JSON here.", values)
    flags.DEFINE_list(
        "stage_layers",
        [],
        "If GRAPH is a table of layers: how many each stage has; by default evenly many.",
        values,
    )
    shared.define_reading(values)
    shared.define_hardware(values)


def run(values: flags.FlagValues, graph_path: str, result_path: str) -> None:
    """Runs the command."""
    inputs = [graph_path, result_path, values.hardware, *targets.files_read(values)]
    shared.check_outputs(values, ["output"], inputs)
    with located(result_path):
        is_order = order.recognises(text.read_bytes(result_path))
    scores = (_score_order if is_order else _score_result)(values, graph_path, result_path)
    if values.output:
        write_atomically(
            values.output, json.dumps({"format_version": FORMAT_VERSION, **scores}, indent=1) + "\n"
        )
    print(format_table([scores]))


def _score_result(values: flags.FlagValues, graph_path: str, path: str) -> dict[str, Any]:
    if shared.describes_hardware(values) or values.stage_layers:
        raise InputError("a result file has its own hardware and stages; those flags are for a CSV")
    reading = shared.read_graph(values, graph_path)
    result = jaxsched.load_result(path, reading.graph)
    jaxsched.enable_cache()
    with targets.opened(values, result.hardware.kinds) as target_of:
        target = values.target
        if target_of and target is None:
            target = command.named(target_of(reading.graph), reading.graph, graph_path)
        scores = jaxsched.evaluate(result, target, seed=values.seed, budget=values.budget)
    print(shared.what_was_read(graph_path, reading), file=sys.stderr)
    for name, line in targets.plain_time(target, scores.get("fastest")).items():
        print(f"{name} {line}", file=sys.stderr)
    return scores


def _score_order(values: flags.FlagValues, graph_path: str, path: str) -> dict[str, Any]:
    if name := targets.chosen(values) or ("budget" if values.budget is not None else None):
        raise InputError(f"--{name} is for a result file, not for a pipeline's CSV")
    rows, hardware = order.read(path), shared.read_hardware(values)
    if not order.runs_in_pytorch(rows):
        warnings.warn(
            f"{path}: the last stage's forwards are out of order, on which PyTorch crashes or "
            "takes the wrong losses",
            JaxschedWarning,
            stacklevel=1,
        )
    with located(graph_path):
        is_table = layer_table.find_header(
            text.decode(text.read_bytes(graph_path), values.encoding)
        )
    if is_table:
        table = layers.load(graph_path, values.encoding)
        given = shared.numbers("stage_layers", values.stage_layers)
        counts = [check_integer("--stage_layers", int(n) if n % 1 == 0 else n, 1) for n in given]
        counts = counts or plans.even_counts(len(table.rows), len(order.homes(rows)))
        with located(path):
            plan = plans.make(table, hardware, Cuts.single(counts), Replay(rows), "")
        read = f"read {graph_path}: {summary.describe_layers(table)}"
        print(shared.printable(read), file=sys.stderr)
        return {
            "makespan": plan.makespan,
            "peak_memory": max(plan.peak_memory),
            "fits": plans.fits(plan),
        }
    graph = shared.read_graph(values, graph_path).graph
    with located(path):
        graph = on_graphs.by_pytorchs_rules(graph)
        (found, fits), peaks = on_graphs.score(graph, expand(hardware, len(rows)), rows, "")
    return {"makespan": found.makespan, "peak_memory": max(peaks), "fits": fits}
