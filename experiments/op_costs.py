"""The roofline's estimates against ONNX Runtime's measured times, and against XLA's counts."""

import functools
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsched
from experiments.harness import functions, networks, reference, runs
from jaxsched import Hardware
from jaxsched.problem.costs import capture, equation_costs, inlining
from jaxsched.problem.costs.op_table import Pricer
from jaxsched.problem.hardware import expand
from jaxsched.problem.schedule import timeline
from jaxsched.utils.errors import require

_SHIPPED = ("squeezenet", "inception_v1", "inception_v2", "resnet50", "densenet121", "shufflenet")
_OTHERS = ("resnet18", "unet")
_TRANSFORMER = "Xenova/all-MiniLM-L6-v2"  # on Hugging Face, under Apache-2.0
_ENCODERS = {  # a file of it, and the batch and the tokens
    "MiniLM, 8 x 128": ("model", 8, 128),
    "MiniLM, 1 x 512": ("model", 1, 512),
    "MiniLM, 8 x 128, quantised": ("model_quantized", 8, 128),
}
_DEVICES, _WIDTH = 2, 256


def main(run: runs.Run) -> None:
    """Runs the experiment. It needs an idle core."""
    paths = {
        name: networks.onnx_path(name) for name in run.choose(smoke=_SHIPPED[:1], cpu=_SHIPPED)
    }
    if run.data:
        paths |= {name: reference.path(run, f"onnx/{name}.onnx") for name in _OTHERS}
    results = {n: run.remember(f"op_costs_{n}", _compare, run, path) for n, path in paths.items()}
    for name, setting in run.choose(smoke={}, cpu=_ENCODERS).items():
        results[name] = run.remember(f"op_costs_{name}", _compare_encoder, run, *setting)
    rows = [{"model": n} | {k: f"{v:.3g}" for k, v in row.items()} for n, row in results.items()]
    traced = networks.FLAX_MODELS | {
        f"{name}, as parallelized": functools.partial(make, _WIDTH)
        for name, make in functions.EXAMPLES.items()
    }
    counts = [_count(name, traced[name]()) for name in run.choose(smoke=["unet"], cpu=list(traced))]
    run.publish("op_costs", results | {"counts": counts}, rows, counts)


def _count(name: str, example: functions.Example) -> dict[str, Any]:
    """XLA counts a loop's body once, and nothing for a call into LAPACK."""
    flat = inlining.flatten(capture.capture(example.fn, example.args, {}).jaxpr)
    ours = sum(equation_costs.price(one.body, Pricer()).flops for one in flat.equations)
    theirs: Any = jax.jit(example.fn).lower(*example.args).cost_analysis()
    return {"function": name, "operations over XLA's": ours / theirs["flops"]}


def _compare_encoder(run: runs.Run, file: str, batch: int, tokens: int) -> dict[str, Any]:
    path = require("huggingface_hub", "benchmark").hf_hub_download(
        _TRANSFORMER, f"onnx/{file}.onnx"
    )
    return _compare(run, path, {"batch_size": batch, "sequence_length": tokens})


def _compare(run: runs.Run, path: Path, dims: dict[str, int] | None = None) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        estimated = jaxsched.load_graph(path, dims=dims)
        measured = jaxsched.profile(path, dims=dims, repeats=run.choose(smoke=1, cpu=10))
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
