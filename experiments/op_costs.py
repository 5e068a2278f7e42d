"""The roofline's estimates against ONNX Runtime's measured times, on real architectures."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

import jaxsched
from experiments.harness import networks, reference, runs
from jaxsched import Hardware
from jaxsched.problem.hardware import expand
from jaxsched.problem.schedule import timeline

_SHIPPED = ("squeezenet", "inception_v1", "inception_v2", "resnet50", "densenet121", "shufflenet")
_OTHERS = ("resnet18", "unet")
_DEVICES = 2


def main(run: runs.Run) -> None:
    """Runs the experiment. It needs an idle core."""
    paths = {
        name: networks.onnx_path(name) for name in run.choose(smoke=_SHIPPED[:1], cpu=_SHIPPED)
    }
    if run.data:
        paths |= {name: reference.path(run, f"onnx/{name}.onnx") for name in _OTHERS}
    results = {n: run.remember(f"op_costs_{n}", _compare, run, path) for n, path in paths.items()}
    rows = [{"model": n} | {k: f"{v:.3g}" for k, v in row.items()} for n, row in results.items()]
    run.publish("op_costs", results, rows)


def _compare(run: runs.Run, path: Path) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        estimated = jaxsched.load_graph(path)
        measured = jaxsched.profile(path, repeats=run.choose(smoke=1, cpu=10))
    scale = estimated.total_runtime / measured.total_runtime
    errors = np.abs(np.log(estimated.runtimes / measured.runtimes / scale))
    typical, worst = np.exp(
        np.quantile(errors, [0.5, 0.9], weights=measured.runtimes, method="inverted_cdf")
    )
    blind, informed = (
        jaxsched.schedule(g, _DEVICES, sampler="list").best for g in (estimated, measured)
    )
    makespan = timeline(measured, expand(Hardware(), _DEVICES), blind.devices).finish.max()
    return {
        "ops": measured.num_ops,
        "estimated over measured": scale,
        "an op's factor, median": typical,
        "90th percentile": worst,
        "makespan lost, %": 100 * (makespan / informed.makespan - 1),
    }


if __name__ == "__main__":
    runs.launch(main)
