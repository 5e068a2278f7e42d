"""One side of `against_release`: reads a case's name from each line, and prints its seconds.

An empty line asks for the names. It uses only what the first release made public.
"""

import functools
import json
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxsched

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
        "gflownet, 1,000 ops": call(large, sampler="gflownet", samples=512, top_k=10),
        "heft, 1,000 ops": call(large, sampler="heft"),
        "auto, 1,000 ops": call(large, samples=400, top_k=10),
        "auto, 16,000 ops": call(_graph(16_000), top_k=10),
        "training cached, 40 steps": functools.partial(_train, "cached", 40),
        "training stepwise, 2 steps": functools.partial(_train, "stepwise", 2),
    }


def _graph(ops: int) -> jaxsched.Graph:
    rng = np.random.default_rng(ops)
    edges = [
        (int(source), op, rng.uniform(0, 2))
        for op in range(1, ops)
        for source in rng.integers(max(0, op - _REACH), op, 2)
    ]
    return jaxsched.Graph(enumerate(rng.random(ops).tolist()), edges)


def _train(policy: str, steps: int) -> None:
    shape: dict[str, Any] = {"min_ops": 50, "max_ops": 50, "num_devices": 4, "graphs_per_step": 1}
    config = jaxsched.TrainConfig(steps=steps, model=jaxsched.ModelConfig(policy), **shape)
    with tempfile.TemporaryDirectory() as folder:
        jaxsched.train(folder, config)


if __name__ == "__main__":
    calls = cases(is_smoke=sys.argv[1] == "smoke")
    for name in map(str.strip, sys.stdin):
        began = time.perf_counter()
        if name:
            calls[name]()
        print(json.dumps(time.perf_counter() - began if name else list(calls)), flush=True)
