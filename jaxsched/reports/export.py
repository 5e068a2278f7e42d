"""Writes a result in any output format."""

import json
from collections.abc import Callable
from pathlib import Path

from jaxsched.formats import result_file
from jaxsched.pipelines import order
from jaxsched.pipelines import plan as plans
from jaxsched.pipelines.plan import PipelinePlan
from jaxsched.problem.result import Result
from jaxsched.problem.schedule import Baseline
from jaxsched.reports import figures, gantt, sweeps, tables, timelines
from jaxsched.search.analysis.sweep_result import Sweep
from jaxsched.utils.errors import InputError, check_choice, located
from jaxsched.utils.files import PathLike, write_atomically


def _report(result: Result, beside: dict[str, Baseline] | None = None) -> str:
    from jaxsched.reports import report  # it runs the baselines, and so imports JAX

    return report.render(result, beside)


_TEXT: dict[str, Callable[[Result], str]] = {
    "json": result_file.dumps,
    "trace": timelines.trace,
    "csv": timelines.table,
    "torch": timelines.torch_table,
    "html": _report,
}


def save_result(
    result: Result | PipelinePlan | Sweep, path: PathLike, kind: str | None = None
) -> None:
    """Writes a result atomically.

    Args:
      result: What to write. For a pipeline's plan, `json` is the plan file, and `torch_comms` is
        PyTorch's CSV with sends and receives. A sweep can be written as `json`, `csv` or `plot`.
      path: Where.
      kind: `json` (the result file), `trace` (for Perfetto), `csv`, `html` (the report), `plot`
        (a Gantt chart) or `torch` (a pipeline's CSV for PyTorch). By default the name decides:
        .json, .trace.json, .csv, .torch.csv, .html, and .png, .svg or .pdf.
    """
    if kind is None:
        name = Path(path).name.lower()
        *_, second, ending = ["", *name.split(".")]
        ending = second if name.endswith((".trace.json", ".torch.csv")) else ending
        kind = "plot" if ending in figures.IMAGE_FORMATS else ending
        if kind not in (*_TEXT, "plot"):
            raise InputError(f"{path}: the name does not say which format to write; give `kind`")
    check_choice(
        "kind", kind, (*_TEXT, "plot", *["torch_comms"] * isinstance(result, PipelinePlan))
    )
    if kind == "plot":
        is_sweep = isinstance(result, Sweep)
        figures.save_figure((sweeps.plot_sweep if is_sweep else gantt.plot_gantt)(result), path)  # type: ignore[arg-type]
    else:
        with located(path):
            content = _text(result, kind)
        write_atomically(path, content)


def _text(result: Result | PipelinePlan | Sweep, kind: str) -> str:
    if isinstance(result, Sweep):
        check_choice("for a sweep, kind", kind, ("json", "csv", "plot"))
        return json.dumps(result.to_dict()) + "\n" if kind == "json" else tables.to_csv(result.rows)
    if isinstance(result, Result):
        return _TEXT[kind](result)
    if kind == "torch_comms":
        return order.dumps(plans.posted(result).order)
    if kind in ("json", "torch"):
        return plans.dumps(result) if kind == "json" else order.dumps(result.order)
    drawn, beside = plans.as_result(result)
    return _report(drawn, beside) if kind == "html" else _TEXT[kind](drawn)
