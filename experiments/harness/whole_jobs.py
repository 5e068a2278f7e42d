"""The accelerator's rows that time a whole call, and how long the device waits in it."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxsched
from experiments import benchmark
from experiments.harness import networks, occupancy, runs, timing
from jaxsched import ModelConfig, TrainConfig
from jaxsched.gflownet.datasets.networks import training_step
from jaxsched.gflownet.training import trainer
from jaxsched.runtime import sharding
from jaxsched.search.analysis.sweeps import TEMPERATURES
from jaxsched.search.targets import simulated
from jaxsched.solvers import auto

Row = dict[str, Any]
Watcher = contextlib.AbstractContextManager[list[occupancy.Busy]]


class TimedRow(NamedTuple):
    """A row of the results."""

    labels: Row
    measure: Callable[[], Row]
    prepare: Callable[[], Any] | None = None  # compiles it; by default by measuring once

    @property
    def name(self) -> str:
        """Of the file that keeps it."""
        return "_".join(map(str, ["accelerator", *self.labels.values()])).replace(" ", "_")


def rows(run: runs.Run) -> list[TimedRow]:
    """Returns them, the most telling first."""
    watched: dict[str, Callable[..., Any]] = {
        "schedule": _schedule,
        "deep sweep": functools.partial(_sweep, graphs=1, samples=_many_samples(run) // 8),
        "wide sweep": functools.partial(_sweep, graphs=20, samples=256),
        "training": _training,
        "auto": _auto,
    }
    found = [_watched_row(name, functools.partial(job, run)) for name, job in watched.items()]
    if run.preset != "smoke":
        briefly = functools.partial(_active_search, seconds=0.5, seeds=1)
        found += [TimedRow({"work": "active search"}, _active_search, briefly)]
    return [*found, TimedRow({"work": "paper's network"}, functools.partial(_beside_torch, run))]


def _watched_row(name: str, job: Callable[[Watcher], Row]) -> TimedRow:
    """It compiles unwatched: a watcher patches the whole process, and rows compile side by side."""
    return TimedRow(
        {"work": name},
        measure=lambda: job(occupancy.watched()),
        prepare=lambda: job(contextlib.nullcontext([])),
    )


def _many_samples(run: runs.Run) -> int:
    return run.choose(smoke=64, cpu=2**16 if jax.default_backend() == "cpu" else 10**6)


def _watch(watcher: Watcher, job: Callable[[], Any]) -> Row:
    """A watched job runs three times, and its figures are the means."""
    rounds = 1 if isinstance(watcher, contextlib.nullcontext) else 3
    with watcher as spans:
        began = time.perf_counter()
        for _ in range(rounds):
            job()
        ended = time.perf_counter()
    idle = occupancy.idle_share(spans, began, ended)
    return {"seconds": (ended - began) / rounds, "host's share, %": 100 * idle}


def _schedule(run: runs.Run, watcher: Watcher) -> Row:
    graph, samples = timing.sparse_graph(64), _many_samples(run)
    options: dict[str, Any] = {"hardware": jaxsched.Hardware(bandwidth=1), "samples": samples}
    row = _watch(watcher, lambda: jaxsched.schedule(graph, 4, sampler="gflownet", **options))
    return {"schedules a second": round(samples / row["seconds"])} | row


def _sweep(run: runs.Run, watcher: Watcher, *, graphs: int, samples: int) -> Row:
    graphs, samples = run.choose(smoke=(2, 8), cpu=(graphs, samples))
    swept = [timing.sparse_graph(64 - index) for index in range(graphs)]
    row = _watch(watcher, lambda: jaxsched.sweep(swept, samples=samples))
    rate = graphs * samples * len(TEMPERATURES) / row["seconds"]
    return {"graphs": graphs, "schedules a second": round(rate)} | row


def _active_search(seconds: float = 2, seeds: int = 3) -> Row:
    """Returns makespans over list scheduling's, on a generated training step of 500 ops."""
    graph = training_step(500, np.random.default_rng(0))
    solve = functools.partial(
        jaxsched.schedule, graph, 4, hardware=simulated.links(graph, transfer=2)
    )
    listed = solve(sampler="list").best.makespan

    def over_list(**options: Any) -> str:
        found = [solve(seed=seed, **options).best.makespan for seed in range(seeds)]
        return runs.spread(np.divide(found, listed), digits=4)

    row = {
        "gflownet": over_list(sampler="gflownet"),
        "gflownet, learning": over_list(sampler="gflownet", time_limit=seconds),
        "auto": over_list(time_limit=seconds),
    }
    with mock.patch.object(auto, "_has_idle_accelerator", return_value=False):
        return row | {"auto, not learning": over_list(time_limit=seconds)}


def _training(run: runs.Run, watcher: Watcher) -> Row:
    """Leaves out the first steps, in which workers start."""
    tiny = TrainConfig(model=ModelConfig(layers=1, width=8), graphs_per_step=1, trajectories=4)
    config, ops = run.choose(smoke=(tiny, 12), cpu=(TrainConfig(), 50))
    steps = run.choose(smoke=8, cpu=200)
    config = dataclasses.replace(
        config, steps=steps, min_ops=ops, max_ops=ops, num_devices=4, mix="proxy"
    )
    learner = trainer.start(config)
    with watcher as spans:
        reports = [time.perf_counter() for _ in trainer.run(config, None, learner)]
    began, ended = reports[steps // 4 - 1], reports[-1]
    return {
        "trajectories a step": config.graphs_per_step * config.trajectories,
        "steps a second": (steps - steps // 4) / (ended - began),
        "host's share, %": 100 * occupancy.idle_share(spans, began, ended),
    }


def _auto(run: runs.Run, watcher: Watcher) -> Row:
    name, samples = run.choose(smoke=("bvlc_alexnet", 16), cpu=("inception_v2", 1000))
    graph, results = networks.load(name), []
    hardware = jaxsched.Hardware(overhead=graph.total_runtime / graph.num_ops / 10)
    row = _watch(
        watcher,
        lambda: results.append(jaxsched.schedule(graph, 4, hardware=hardware, samples=samples)),
    )
    return {"network": name, "ops": graph.num_ops, "speedup": results[0].best.speedup} | row


def _beside_torch(run: runs.Run) -> Row:
    """Both sample in float32 proper. PyTorch has the best of its eager and compiled forms."""
    is_wide = run.preset != "smoke" and not sharding.is_cpu(sharding.default_mesh())
    with jax.default_matmul_precision("highest"):
        timings = benchmark.beside_torch(
            dataclasses.replace(run, preset="paper") if is_wide else run
        )
    rates = {name: found["per second"] for name, found in timings.items()}
    ours = rates.pop("stepwise")
    return {"ours": ours, **rates, "ours over the best": ours / max(rates.values())}
