"""One side of `against_release`: reads a case's name from each line, and prints its outcome.

An empty line asks for the names. It uses only what the last release made public.
"""

import csv
import functools
import itertools
import json
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsched
from jaxsched import functional

_LINKS = jaxsched.Hardware(latency=0.1, bandwidth=1)
_REACH = 12  # an op reads two of this many before it


def cases(is_smoke: bool) -> dict[str, Callable[[], Any]]:
    """Returns the calls to time."""
    if is_smoke:
        return {"list": functools.partial(jaxsched.schedule, _graph(20), sampler="list")}
    small, large = _graph(50), _graph(1000)
    target = jaxsched.SimulatedTarget(small, "bandwidth_limited")

    def call(graph: jaxsched.Graph, **options: Any) -> Callable[[], Any]:
        return functools.partial(jaxsched.schedule, graph, hardware=_LINKS, **options)

    return {
        "gflownet, 8,192 samples": call(small, sampler="gflownet", samples=8192),
        "random_list, 8,192 samples": call(small, sampler="random_list", samples=8192),
        "auto": call(small),
        "hedged": call(small, hedge=True),
        "adaptive, 20 measurements": call(small, target=target, budget=20),
        "sweep": functools.partial(jaxsched.sweep, small),
        "sweep, 65,536 samples": functools.partial(
            jaxsched.sweep, small, hardware=_LINKS, samples=8192
        ),
        "functional.rollout, 4,096 samples": _rollout(small, 4096),
        "gflownet, 1,000 ops": call(large, sampler="gflownet", samples=512, top_k=10),
        "heft, 1,000 ops": call(large, sampler="heft"),
        "auto, 1,000 ops": call(large, samples=400, top_k=10),
        "auto, 16,000 ops": call(_graph(16_000), top_k=10),
        "training cached, 200 steps": functools.partial(_train, "cached", 200, graphs_per_step=4),
        "training stepwise, 2 steps": functools.partial(_train, "stepwise", 2, graphs_per_step=1),
    }


def reference_cases(data: Path) -> dict[str, Callable[[], float]]:
    """Returns calls that each schedule a whole reference set."""
    networks, overheads = data / "networks/reference.csv", data / "networks/overhead.csv"
    return {
        "gflownet, networks": _whole_set(networks, "gflownet"),
        "gflownet, networks with overhead": _whole_set(overheads, "gflownet"),
        "gflownet, shops": _whole_set(data / "shops/reference.csv", "gflownet"),
        "auto, networks": _whole_set(networks, "auto"),
    }


def _whole_set(table: Path, sampler: str) -> Callable[[], float]:
    """The call returns the mean gap to the best known in percent, with a new seed each time."""
    rows, seeds = list(csv.DictReader(table.read_text("utf-8").splitlines())), itertools.count()
    graphs = [jaxsched.load_graph(table.with_name(row["file"])) for row in rows]

    def gap(graph: jaxsched.Graph, row: dict[str, str], seed: int) -> float:
        costs: Any = {name: float(row[name]) for name in ("bandwidth", "overhead") if name in row}
        options: Any = {"hardware": jaxsched.Hardware(**costs), "sampler": sampler, "seed": seed}
        best = jaxsched.schedule(graph, int(row["devices"]), **options).best
        return 100 * (best.makespan / float(row["best_known"]) - 1)

    return lambda: float(np.mean(list(map(functools.partial(gap, seed=next(seeds)), graphs, rows))))


def _rollout(graph: jaxsched.Graph, samples: int) -> Callable[[], Any]:
    @jax.jit
    def draw(policy: Any, problem: functional.Problem) -> functional.Trajectory:
        return functional.rollout(problem, policy(problem, 0.005), jax.random.key(0), samples)

    inputs = functional.load_policy(), functional.pad(graph, hardware=_LINKS)
    return lambda: jax.block_until_ready(draw(*inputs))


def _graph(ops: int) -> jaxsched.Graph:
    rng = np.random.default_rng(ops)
    edges = [
        (int(source), op, rng.uniform(0, 2))
        for op in range(1, ops)
        for source in rng.integers(max(0, op - _REACH), op, 2)
    ]
    return jaxsched.Graph(enumerate(rng.random(ops).tolist()), edges)


def _train(policy: str, steps: int, **batch: Any) -> None:
    shape: dict[str, Any] = {"min_ops": 50, "max_ops": 50, "num_devices": 4, **batch}
    config = jaxsched.TrainConfig(steps=steps, model=jaxsched.ModelConfig(policy), **shape)
    with tempfile.TemporaryDirectory() as folder:
        jaxsched.train(folder, config)


if __name__ == "__main__":
    calls = cases(is_smoke=sys.argv[1] == "smoke")
    if len(sys.argv) > 2:
        calls |= reference_cases(Path(sys.argv[2]))
    for name in map(str.strip, sys.stdin):
        began, found = time.perf_counter(), calls[name]() if name else None
        outcome = {"seconds": time.perf_counter() - began}
        outcome |= {"gap": found} if isinstance(found, float) else {}
        print(json.dumps(outcome if name else list(calls)), flush=True)
