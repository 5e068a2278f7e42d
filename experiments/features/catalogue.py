"""Each feature as a call and as a command. As a program, this times one call in a fresh process."""

import functools
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxsched
from experiments.features import inputs

_LINKS, _LINK_FLAGS = jaxsched.Hardware(bandwidth=1), ["--bandwidth=1"]


class Use(NamedTuple):
    """One piece of work, in both ways."""

    call: Callable[[], object]
    command: list[str] | None


class Feature(NamedTuple):
    """`prepare` takes a size and a folder for its files."""

    usual: int
    unit: str
    prepare: Callable[[int, Path], Use]


def _saved(ops: int, folder: Path, shape: str = "banded") -> tuple[jaxsched.Graph, str]:
    graph, path = inputs.graph(ops, shape), folder / f"{ops}.json"
    jaxsched.save_graph(graph, path)
    return graph, str(path)


def _flags(options: dict[str, Any]) -> list[str]:
    return [f"--{name}={value}" for name, value in options.items()]


def _reading(kind: str, ops: int, folder: Path) -> Use:
    inputs.WRITERS[kind](ops, path := folder / "graph")
    return Use(
        lambda: jaxsched.load_graph(path), ["convert", str(path), f"--output={folder}/o.json"]
    )


def _scheduling(ops: int, folder: Path, shape: str = "banded", **options: Any) -> Use:
    graph, path = _saved(ops, folder, shape)
    call = functools.partial(jaxsched.schedule, graph, hardware=_LINKS, **options)
    return Use(call, ["schedule", path, *_LINK_FLAGS, *_flags(options)])


def _searching(ops: int, folder: Path, budget: int = 20) -> Use:
    graph, path = _saved(ops, folder)
    target = jaxsched.SimulatedTarget(graph, "bandwidth_limited")
    call = functools.partial(jaxsched.schedule, graph, target=target, budget=budget)
    return Use(call, ["schedule", path, "--target=bandwidth_limited", f"--budget={budget}"])


def _resuming(entries: int, folder: Path) -> Use:
    (graph, _), log = _saved(50, folder), folder / "log.jsonl"
    if not log.exists():
        search, rng = jaxsched.Search(graph, sampler="list", log=log), np.random.default_rng(0)
        some = jaxsched.schedule(graph, sampler="random_list").candidates
        for one in (some[rng.integers(len(some))] for _ in range(entries)):
            search.tell(one, one.makespan * rng.lognormal(0, 0.05))
    return Use(lambda: jaxsched.Search(graph, sampler="list", log=log).result(), None)


def _sweeping(folder: Path, graphs: int = 1, samples: int = 256) -> Use:
    swept, paths = zip(*(_saved(64 - index, folder) for index in range(graphs)), strict=True)
    call = functools.partial(jaxsched.sweep, swept, hardware=_LINKS, samples=samples)
    return Use(call, ["sweep", *paths, *_LINK_FLAGS, f"--samples={samples}"])


def _evaluating(ops: int, folder: Path) -> Use:
    graph, path = _saved(ops, folder)
    result = jaxsched.schedule(graph, sampler="random_list", samples=100)
    jaxsched.save_result(result, stored := folder / "result.json")
    return Use(lambda: jaxsched.evaluate(result), ["evaluate", path, str(stored)])


def _writing(flag: str, name: str, ops: int, folder: Path) -> Use:
    graph, path = _saved(ops, folder)
    result = jaxsched.schedule(graph, sampler="heft")
    command = ["schedule", path, "--sampler=heft", f"--{flag}={folder / name}"]
    return Use(lambda: jaxsched.save_result(result, folder / name), command)


def _planning(count: int, folder: Path) -> Use:
    (path := folder / "layers.csv").write_text(inputs.layers(count))
    options: Any = {"num_devices": 4, "microbatches": 8}
    call = functools.partial(jaxsched.plan_pipeline, path, hardware=_LINKS, **options)
    return Use(call, ["pipeline", str(path), *_LINK_FLAGS, *_flags(options)])


def _sampler(usual: int = 100, **options: Any) -> Feature:
    return Feature(usual, "ops", functools.partial(_scheduling, **options))


_OUTPUTS = {
    "output": "o.json",
    "csv": "o.csv",
    "trace": "o.trace.json",
    "plot": "o.png",
    "report": "o.html",
}
FEATURES = {
    **{
        f"reading {kind}": Feature(3000, "ops", functools.partial(_reading, kind))
        for kind in inputs.WRITERS
    },
    **{
        name: _sampler(sampler=name)
        for name in ("auto", "gflownet", "list", "heft", "random_list", "brkga")
    },
    "cpsat, 1 s": _sampler(sampler="cpsat", time_limit=1),
    "ppo": _sampler(6, sampler="ppo", samples=128),
    "active search, 30 steps": _sampler(sampler="gflownet", active_search=30),
    "hedging": _sampler(hedge=True),
    **{
        f"auto, {shape}": _sampler(shape=shape)
        for shape in ("chain", "independent", "fork and join", "dense")
    },
    "a search, 20 measurements": Feature(50, "ops", _searching),
    "a search on 50 ops": Feature(
        20, "measurements", lambda budget, folder: _searching(50, folder, budget)
    ),
    "resuming a noisy log": Feature(1000, "entries", _resuming),
    "a deep sweep": Feature(800, "samples", lambda count, folder: _sweeping(folder, samples=count)),
    "a wide sweep": Feature(2, "graphs", lambda count, folder: _sweeping(folder, graphs=count)),
    "evaluate": Feature(100, "ops", _evaluating),
    **{
        f"writing --{flag}": Feature(1000, "ops", functools.partial(_writing, flag, name))
        for flag, name in _OUTPUTS.items()
    },
    "planning a pipeline": Feature(20, "layers", _planning),
}


def _seconds(call: Callable[[], object]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


if __name__ == "__main__":
    name, size, folder = sys.argv[1:]
    if not name.startswith(("reading", "planning")):  # which need no JAX
        jaxsched.enable_cache()
    use = FEATURES[name].prepare(int(size), Path(folder))
    use.call()  # compiles
    Path(folder, "outcome").write_text(json.dumps([_seconds(use.call), use.command]))
