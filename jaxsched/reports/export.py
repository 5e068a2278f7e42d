"""Writes a result in any output format."""

from pathlib import Path

from jaxsched.formats import result_file
from jaxsched.problem.result import Result
from jaxsched.reports import figures, gantt, timelines
from jaxsched.utils.errors import InputError, check_choice, located
from jaxsched.utils.files import PathLike, write_atomically


def _report(result: Result) -> str:
    from jaxsched.reports import report  # it runs the baselines, and so imports JAX

    return report.render(result)


_TEXT = {
    "json": result_file.dumps,
    "trace": timelines.trace,
    "csv": timelines.table,
    "torch": timelines.torch_table,
    "html": _report,
}


def save_result(result: Result, path: PathLike, kind: str | None = None) -> None:
    """Writes a result atomically.

    Args:
      result: What to write.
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
            content = _TEXT[kind](result)
        write_atomically(path, content)
