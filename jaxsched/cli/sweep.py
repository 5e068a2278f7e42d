"""Sample graphs, or folders of them, at many temperatures, and say which to use."""

import contextlib
import functools
import sys
from collections.abc import Sequence
from pathlib import Path

from absl import flags

import jaxsched
from jaxsched.cli import cluster, shared, summary, targets
from jaxsched.reports.tables import format_table
from jaxsched.search import defaults
from jaxsched.search.analysis.sweep_result import Sweep
from jaxsched.utils.errors import InputError, Interrupted, TargetError

ARGUMENTS = "GRAPH..."
_OUTPUTS = {
    "output": ("json", "Write the rows and the summary as JSON here."),
    "csv": ("csv", "Write the rows as a table here."),
    "plot": ("plot", "Write the plot here: .png, .svg or .pdf."),
}


def define_flags(values: flags.FlagValues) -> None:
    """Defines this command's flags."""
    flags.DEFINE_list(
        "temperatures", None, "Such as 0.001,0.01. By default, eight from 0.0001 to 0.3.", values
    )
    shared.define_sampling(values, samples=defaults.SWEEP_SAMPLES)
    for name, (_, meaning) in _OUTPUTS.items():
        flags.DEFINE_string(name, None, meaning, values)
    targets.define_flags(values)
    meaning = f"Measurements for each graph and temperature, by default {defaults.SWEEP_BUDGET}."
    flags.DEFINE_integer("budget", None, meaning, flag_values=values)
    flags.DEFINE_string("log", None, "A folder for a log of each graph, to resume from.", values)
    shared.define_reading(values)
    cluster.define_flags(values)


def run(values: flags.FlagValues, *paths: str) -> None:
    """Runs the command."""
    _check_outputs(values, paths)
    options = shared.sampling_options(values) | shared.pick(values, "budget", "log")
    if values.temperatures is not None:
        options["temperatures"] = shared.numbers("temperatures", values.temperatures)
    with targets.opened(values, options["hardware"].kinds) as target_of:
        readings = shared.read_graphs(values, paths)
        _check_outputs(values, list(readings))
        if values.target_onnx and len(readings) > 1:
            raise InputError(f"--target_onnx takes one graph, not {len(readings)}")
        graphs = {path: reading.graph for path, reading in readings.items()}
        target_of = target_of and functools.cache(target_of)
        is_writer = cluster.start(values)
        try:
            with shared.working("sweeping") if len(graphs) == 1 else contextlib.nullcontext():
                sweep = jaxsched.sweep(graphs, target=target_of, **options)
        except (Interrupted, InputError, TargetError) as error:
            if error.result is not None:
                with contextlib.suppress(OSError):  # the terminal may be gone
                    _report(values, error.result, {})
            raise
    if is_writer:
        for path, reading in readings.items():
            print(shared.what_was_read(path, reading), file=sys.stderr)
        fastest = min(filter(None, (row.get("measured") for row in sweep.rows)), default=None)
        first = target_of(next(iter(graphs.values()))) if target_of else None
        _report(values, sweep, targets.plain_time(first, fastest))


def _check_outputs(values: flags.FlagValues, graphs: Sequence[str]) -> None:
    logs = map(str, Path(values.log).glob("*.jsonl")) if values.log else []
    inputs = [
        *graphs,
        values.hardware,
        values.checkpoint,
        values.log,
        *logs,
        *targets.files_read(values),
    ]
    shared.check_outputs(values, list(_OUTPUTS), inputs)


def _report(values: flags.FlagValues, sweep: Sweep, lines: dict[str, str]) -> None:
    writers = {
        path: functools.partial(jaxsched.save_result, sweep, path, _OUTPUTS[name][0])
        for name, path in shared.pick(values, *_OUTPUTS).items()
        if path
    }
    rows = [{name: row[name] for name in row if name != "devices"} for row in sweep.rows]
    reuse = summary.reuse(*(sweep.settings.get(name, 0) for name in ("reused", "unverified")))
    with shared.writing(writers) as written:
        print(shared.printable(f"{format_table(rows)}\n\n{format_table(sweep.summary)}\n"))
        summary.show(lines | {"temperature": sweep.verdict + reuse}, written)
