"""`parallelize` on real JAX functions, timed afresh against `jit` and list scheduling.

It needs an idle machine. Without an accelerator it makes two CPU devices.
"""

import functools
import time
from typing import Any

import chex
import jax
import numpy as np

import jaxsched
from experiments.harness import functions, runs, timing
from jaxsched.problem.costs import capture, inlining
from jaxsched.problem.schedule import count_hand_offs
from jaxsched.search.noise import pairing

_CPU_DEVICES = 2


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    names = run.choose(smoke=["experts"], cpu=list(functions.EXAMPLES))
    results = {name: run.remember(f"jax_loop_{name}", _compare, run, name) for name in names}
    timings, searches = [], []
    for name, found in results.items():
        seconds = found["seconds"]
        row = {"function": name, "jit, ms": f"{1e3 * np.median(seconds['jit']):.1f}"}
        row["list over jit"] = runs.ratio(seconds["list"], seconds["jit"])
        for other in ("jit", "list"):
            row[f"ours over {other}"] = runs.ratio(seconds["ours"], seconds[other])
        timings.append(row)
        searches.append({"function": name, **found["search"]})
    run.publish("jax_loop", results, timings, searches)


def _compare(run: runs.Run, name: str) -> dict[str, Any]:
    width, budget, rounds = run.choose(smoke=(8, 2, 3), cpu=(256, 20, 101))
    fn, args = functions.EXAMPLES[name](width)
    began = time.perf_counter()
    fast = jaxsched.parallelize(fn, *args, budget=budget)
    searched = time.perf_counter() - began
    target = jaxsched.JaxTarget(fn, *args)
    listed = jaxsched.schedule(target.graph, len(target.devices), sampler="list").best
    methods: dict[str, Any] = {"jit": jax.jit(fn), "list": target.program(listed), "ours": fast}
    outputs = [jax.device_get(method(*args)) for method in methods.values()]
    chex.assert_trees_all_close(*outputs, rtol=1e-2, atol=1e-3)
    timers = {
        name: functools.partial(timing.clock, functools.partial(method, *args))
        for name, method in methods.items()
    }
    seconds = pairing.interleave(timers, rounds, np.random.default_rng(run.seeds[0]))
    search = {
        "equations": len(inlining.flatten(capture.capture(fn, args, {}).jaxpr).equations),
        "ops": target.graph.num_ops,
        "hand-offs, list": count_hand_offs(target.graph, listed.devices),
        "hand-offs, ours": count_hand_offs(target.graph, fast.result.best.devices),
        "measurements": len(fast.result.measurements),
        "search, s": round(searched),
    }
    return {"seconds": {name: times.tolist() for name, times in seconds.items()}, "search": search}


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", _CPU_DEVICES)
    jax.config.update("jax_enable_compilation_cache", False)  # the search's time includes compiling
    runs.launch(main)
