"""Completes `--data`, once the public files are in it. What is there already is left alone."""

import csv
import io
from collections.abc import Callable
from pathlib import Path

import jaxsched
from experiments.data import converters
from experiments.harness import runs
from jaxsched import InputError
from jaxsched.utils.files import write_atomically

Row = dict[str, str]
_VALUES = Path(__file__).parent / "values"


def main(run: runs.Run) -> None:
    """Writes each set's table and converted files, and counts the public files that are missing."""
    if run.data is None:
        raise InputError("--data must name the folder to build; see docs/data.md")
    report = []
    for name, (table, build) in _SETS.items():
        folder, missing = (run.data / table).parent, []
        folder.mkdir(parents=True, exist_ok=True)
        if not (run.data / table).exists():
            write_atomically(run.data / table, (_VALUES / f"{name}.csv").read_bytes())
        for row in _rows(name):
            if not (path := folder / row["file"]).exists():
                try:
                    build(path, row)
                except FileNotFoundError as error:
                    missing.append(str(error))
        report.append({"set": name, "missing": len(missing), "the first": "".join(missing[:1])})
    run.publish("rebuild", report, report)


def _network(path: Path, _: Row) -> None:
    name = path.stem.removesuffix("_training")
    if name.startswith("Montage"):
        graph = jaxsched.load_graph(_public(path.with_suffix(".xml")))
    else:
        graph = converters.pipedream(_public(path.parent / name / "graph.txt"), name != path.stem)
    jaxsched.save_graph(graph, path)


def _shop(path: Path, _: Row) -> None:
    jaxsched.save_graph(converters.shop(_public(path.with_suffix(".txt"))), path)


def _pipeline(path: Path, row: Row) -> None:
    passes = ("forward", "input_gradient", "weight_gradient")
    graph = jaxsched.pipeline_graph(
        *([float(time) for time in row[name].split()] for name in passes),
        microbatches=int(row["microbatches"]),
        placement=row["placement"],
        activation_memory=float(row["activation_memory"]),
        retained_memory=float(row["retained_memory"]),
    )
    jaxsched.save_graph(graph, path)


def _layers(path: Path, row: Row) -> None:
    """The values have one row for all layers that cost the same."""
    layers: dict[int, Row] = {}
    for kind in _rows("layer_costs"):
        costs = {
            name: cell for name, cell in kind.items() if cell and name not in ("file", "layers")
        }
        if kind["file"] == row["file"]:
            layers |= {int(n): {"name": f"layer{n}", **costs} for n in kind["layers"].split()}
    text = io.StringIO()
    csv.writer(text).writerows([layers[0], *(layers[n].values() for n in sorted(layers))])
    write_atomically(path, text.getvalue())


def _as_published(path: Path, _: Row) -> None:
    _public(path)


def _public(path: Path) -> Path:
    if not path.exists():
        raise FileNotFoundError(path)
    return path


def _rows(name: str) -> list[Row]:
    return list(csv.DictReader((_VALUES / f"{name}.csv").read_text("utf-8").splitlines()))


# Where each table of values goes, and what makes the file that one of its rows names.
_SETS: dict[str, tuple[str, Callable[[Path, Row], None]]] = {
    "networks": ("networks/reference.csv", _network),
    "overhead": ("networks/overhead.csv", _network),
    "lifetimes": ("networks/lifetimes.csv", _network),
    "shops": ("shops/reference.csv", _shop),
    "pipelines": ("pipelines/reference.csv", _pipeline),
    "layers": ("layers/reference.csv", _layers),
    "recompute": ("layers/recompute.csv", _layers),
    "stg": ("stg/50/reference.csv", _as_published),
    "sinnen": ("sinnen/reference.csv", _as_published),
}

if __name__ == "__main__":
    runs.launch(main)
