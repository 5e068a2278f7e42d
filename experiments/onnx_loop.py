"""The whole loop for real: profile a model, search on two threads, and time the winners afresh."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper

import jaxsched
from experiments.harness import networks, runs
from jaxsched.search.noise import pairing

_THREADS = 2
_REFERENCE = "list scheduling"
_BRANCHES = ((1, 48), (2, 32), (3, 24), (2, 48), (1, 64), (4, 16), (3, 32))  # depth and channels
_BLOCKS, _CHANNELS, _SIDE = 3, 64, 56


def main(run: runs.Run) -> None:
    """Runs the experiment. It needs an idle machine with at least two cores."""
    run.folder.mkdir(parents=True, exist_ok=True)
    onnx.save(wide_model(), wide := run.folder / "wide.onnx")
    models = {"Inception v1": networks.onnx_path("inception_v1"), "wide": wide}
    results, table = {}, []
    for model, path in run.choose(smoke={"wide": wide}, cpu=models).items():
        for seed in run.seeds:
            name = f"onnx_loop_{model}_{seed}"
            results[name] = seconds = run.remember(name, _loop, run, path, seed)
            row = {"model": model, "seed": seed}
            row[f"{_REFERENCE}, ms"] = f"{1e3 * np.median(seconds[_REFERENCE]):.1f}"
            others = (method for method in seconds if method != _REFERENCE)
            table.append(row | {m: runs.ratio(seconds[m], seconds[_REFERENCE]) for m in others})
    run.publish("onnx_loop", results, table)


def wide_model() -> onnx.ModelProto:
    """Returns blocks of seven parallel stacks of convolutions, of unequal cost."""
    rng, nodes, weights = np.random.default_rng(0), [], []

    def convolve(source: str, shape: tuple[int, ...], name: str) -> str:
        values = rng.normal(0, np.prod(shape[1:]) ** -0.5, shape).astype(np.float32)
        weights.append(numpy_helper.from_array(values, f"{name} weights"))
        inputs, pads = [source, weights[-1].name], [shape[-1] // 2] * 4
        nodes.append(helper.make_node("Conv", inputs, [name], name, pads=pads))
        return name

    trunk = "image"
    for block in range(_BLOCKS):
        ends = []
        for branch, (depth, width) in enumerate(_BRANCHES):
            end = trunk
            for layer in range(depth):
                shape = width, width if layer else _CHANNELS, 3, 3
                end = convolve(end, shape, f"conv {block}.{branch}.{layer}")
            ends.append(end)
        nodes.append(helper.make_node("Concat", ends, [joined := f"join {block}"], joined, axis=1))
        total = sum(width for _, width in _BRANCHES)
        trunk = convolve(joined, (_CHANNELS, total, 1, 1), f"mix {block}")
    image, output = (
        helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1, _CHANNELS, _SIDE, _SIDE])
        for name in ("image", trunk)
    )
    graph = helper.make_graph(nodes, "wide", [image], [output], weights)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)


def _loop(run: runs.Run, path: Path, seed: int) -> dict[str, list[float]]:
    budget, rounds, sampler = run.choose(smoke=(2, 3, "list"), cpu=(100, 60, "auto"))
    graph = jaxsched.profile(path, repeats=rounds // 3)
    options: dict[str, Any] = {"seed": seed, "sampler": sampler}
    searched = jaxsched.OnnxTarget(path)
    schedules = {
        _REFERENCE: jaxsched.schedule(graph, _THREADS, sampler="list").best,
        "jaxsched": jaxsched.schedule(
            graph, _THREADS, target=searched, budget=budget, **options
        ).best,
        "unmeasured": jaxsched.schedule(graph, _THREADS, **options).best,
        "one thread": jaxsched.schedule(graph, 1, sampler="list").best,
    }
    target = jaxsched.OnnxTarget(path, repeats=1)
    methods: dict[str, Callable[[], float]] = {
        name: functools.partial(target, schedule) for name, schedule in schedules.items()
    }
    methods["its parallel executor"] = _whole_model(path, between_ops=True)
    methods["its threads within ops"] = _whole_model(path, between_ops=False)
    # Fresh rounds, since the search's own measurements include its luck. The first warms up.
    seconds = pairing.interleave(methods, 1 + rounds, np.random.default_rng(seed))
    return {name: values[1:].tolist() for name, values in seconds.items()}


def _whole_model(path: Path, between_ops: bool) -> Callable[[], float]:
    """Times ONNX Runtime on its own, which also fuses ops and keeps its layout between them."""
    options, modes = onnxruntime.SessionOptions(), onnxruntime.ExecutionMode
    options.execution_mode = modes.ORT_PARALLEL if between_ops else modes.ORT_SEQUENTIAL
    options.inter_op_num_threads = _THREADS if between_ops else 1
    options.intra_op_num_threads = 1 if between_ops else _THREADS
    options.log_severity_level = 4
    # Its threads would otherwise go on spinning while the next method is timed.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    inputs = {value.name: np.ones(value.shape, np.float32) for value in session.get_inputs()}

    def measure() -> float:
        began = time.perf_counter()
        session.run(None, inputs)
        return time.perf_counter() - began

    return measure


if __name__ == "__main__":
    runs.launch(main, seeds="0,1,2")
