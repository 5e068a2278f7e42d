"""Writes a result in any output format."""

from collections.abc import Callable
from pathlib import Path

from jaxsched.formats import result_file
from jaxsched.pipelines import order
from jaxsched.pipelines import plan as plans
from jaxsched.pipelines.plan import PipelinePlan
from jaxsched.problem.result import Result
from jaxsched.problem.schedule import Baseline
from jaxsched.reports import figures, gantt, timelines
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


def save_result(result: Result | PipelinePlan, path: PathLike, kind: str | None = None) -> None:
    """Writes a result atomically.

    Args:
      result: What to write. For a pipeline's plan, `json` is the plan file.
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
    check_choice("kind", kind, (*_TEXT, "plot"))
    if kind == "plot":
        figures.save_figure(gantt.plot_gantt(result), path)
    else:
        with located(path):
            content = _text(result, kind)
        write_atomically(path, content)


def _text(result: Result | PipelinePlan, kind: str) -> str:
    if isinstance(result, Result):
        return _TEXT[kind](result)
    if kind in ("json", "torch"):
        return plans.dumps(result) if kind == "json" else order.dumps(result.order)
    drawn, beside = plans.as_result(result)
    return _report(drawn, beside) if kind == "html" else _TEXT[kind](drawn)
