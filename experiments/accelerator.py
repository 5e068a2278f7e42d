"""Times the main jobs on whatever device JAX finds, and then on the same machine's CPU.

Everything compiles side by side first, and is then timed in turn. Each row is saved as it comes. On
an accelerator it stops in time to end within eight minutes, and a second launch takes up the rest.
"""

import concurrent.futures
import contextlib
import dataclasses
import functools
import itertools
import json
import os
import statistics
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from absl import flags

import jaxsched
from experiments import benchmark
from experiments.harness import networks, occupancy, runs, timing, tunings
from jaxsched import ModelConfig, TrainConfig
from jaxsched.gflownet.padded import padding
from jaxsched.gflownet.training import trainer
from jaxsched.problem.schedule import replay
from jaxsched.runtime import batching, host, kernels, sharding, trees
from jaxsched.solvers.interface import Pool

_SECONDS = flags.DEFINE_float("seconds", None, "Start no row after this long. 300 on a GPU or TPU.")
_ACCELERATOR_SECONDS, _THEN_CPU_SECONDS = 300, 120
_ENOUGH_SECONDS, _MOST_ROUNDS = 1.0, 9  # to time one row
_REPLAY_TOLERANCE = 1e-4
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


def main(run: runs.Run, seconds: float | None = None) -> None:
    """Runs the experiment, and fails at the end if any row did."""
    is_cpu, rows = jax.default_backend() == "cpu", list[Row]()
    name = "accelerator" if os.environ.get("JAXSCHED_BESIDE_ACCELERATOR") is None else "its_cpu"
    deadline = time.monotonic() + (seconds or (np.inf if is_cpu else _ACCELERATOR_SECONDS))
    for row in itertools.chain(_measure(run, deadline), [] if is_cpu else _on_cpu(run)):
        rows.append(row)
        run.save(name, rows)
    by_work = {row["work"]: [one for one in rows if one["work"] == row["work"]] for row in rows}
    run.publish(name, rows, *by_work.values())
    if failed := [row for row in rows if "error" in row]:
        raise SystemExit(f"{len(failed)} rows failed; the first is {failed[0]}")


def _measure(run: runs.Run, deadline: float) -> Iterator[Row]:
    device = {"device": jax.devices()[0].device_kind}
    cases = [case._replace(labels=device | case.labels) for case in _cases(run)]
    pool = concurrent.futures.ThreadPoolExecutor(host.cores())
    new = [case for case in cases if not run.has(case.name)]
    preparing = [pool.submit(case.prepare or case.measure) for case in new]
    # What fails here fails again below, where it is reported.
    concurrent.futures.wait(preparing, min(deadline - time.monotonic(), 10**6))
    pool.shutdown(cancel_futures=True)
    for case in cases:
        if time.monotonic() > deadline and not run.has(case.name):
            yield case.labels | {"skipped": "out of time"}
            continue
        try:
            yield case.labels | run.remember(case.name, case.measure)
        except Exception as error:  # the other rows are still worth the device's time
            traceback.print_exc()
            yield case.labels | {"error": str(error).partition("\n")[0] or repr(error)}


def _on_cpu(run: runs.Run) -> Iterator[Row]:
    """Yields the rows of another process, since JAX chooses its devices once."""
    options = f"--preset={run.preset}", f"--output_dir={run.folder.parent.resolve()}"
    subprocess.run(
        [
            sys.executable,
            "-m",
            "experiments.accelerator",
            *options,
            f"--seconds={_THEN_CPU_SECONDS}",
        ],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"JAX_PLATFORMS": "cpu", "JAXSCHED_BESIDE_ACCELERATOR": "1"},
        stdout=subprocess.DEVNULL,
        check=False,  # its rows say what failed
    )
    yield from json.loads((run.folder / "its_cpu.json").read_bytes())["results"]


def _cases(run: runs.Run) -> list[TimedRow]:
    """The default tuning and the whole jobs come first, in case time runs out."""
    default, *others = tunings.on(jax.default_backend())
    watched = {"sweep": _sweep, "training": _training, "auto": _auto}
    raced = {"paper's network": _beside_torch}
    raced |= run.choose(smoke={}, cpu={"mixed sweep": _mixed_sweep})
    return [
        *_sampling(run, default, is_default=True),
        *(_watched_row(name, functools.partial(job, run)) for name, job in watched.items()),
        *(TimedRow({"work": name}, functools.partial(job, run)) for name, job in raced.items()),
        *(case for tuning in others for case in _sampling(run, tuning, is_default=False)),
    ]


def _watched_row(name: str, job: Callable[[Watcher], Row]) -> TimedRow:
    """It compiles unwatched: a watcher patches the whole process, and rows compile side by side."""
    return TimedRow(
        {"work": name},
        measure=lambda: job(occupancy.watched()),
        prepare=lambda: job(contextlib.nullcontext([])),
    )


def _batches(run: runs.Run, is_default: bool) -> dict[int, tuple[int, ...]]:
    """Returns the batches to try at each number of ops. Bands of one batch share their kernel."""
    if run.preset == "smoke":
        return {64: (32,), 300: (32,)} if is_default else {64: (32,)}
    if jax.default_backend() == "cpu":  # where a dense step costs ten times a sparse one
        return {64: (32, 256), 1024: (32, 256), 16384: (32,)} if is_default else {64: (256,)}
    if is_default:
        return {64: (256, 4096, 65536, 262144), 1024: (4096, 65536), 16384: (4096,)}
    return {64: (4096, 262144), 1024: (4096,)}


def _sampling(run: runs.Run, tuning: tunings.Tuning, is_default: bool) -> Iterator[TimedRow]:
    for ops, batches in _batches(run, is_default).items():
        for batch in batches:
            draw = tunings.draw(tuning, ops, batch)
            yield TimedRow(
                {"work": "sampling", "ops": ops, "batch": batch, **tuning._asdict()},
                functools.partial(_rate, draw),
                functools.partial(kernels.compile_together, [draw.work.first_call()]),
            )


def _rate(draw: tunings.Draw) -> Row:
    """Times whole draws, until the finalists are on the host, and replays those in float64."""
    job, pools, seconds = draw.job, list[Pool](), list[float]()

    def once() -> None:
        pools[:] = batching.run(lambda _: draw.work, 1, job.all_devices)

    while sum(seconds) < _ENOUGH_SECONDS and len(seconds) < _MOST_ROUNDS:
        seconds.append(timing.clock(once))
    best = trees.rows(trees.concatenate(pools), slice(8))
    exact = replay(job.graph, job.machine, *padding.unpad(job.graph, best.plans)).finish.max(axis=1)
    error = float(np.max(np.abs(best.makespan * job.units.time / exact - 1)))
    if not error <= _REPLAY_TOLERANCE:
        raise RuntimeError(f"the device's makespans are {error:.1e} off their replay in float64")
    rate = draw.samples / statistics.median(seconds)
    return {"schedules a second": round(rate, 1), "replay error": f"{error:.0e}"}


def _watch(watcher: Watcher, job: Callable[[], Any]) -> Row:
    with watcher as spans:
        began = time.perf_counter()
        job()
        ended = time.perf_counter()
    idle = occupancy.idle_share(spans, began, ended)
    return {"seconds": ended - began, "host's share, %": 100 * idle}


def _sweep(run: runs.Run, watcher: Watcher) -> Row:
    count, samples = run.choose(smoke=(2, 8), cpu=(20, 256))
    graphs = [timing.sparse_graph(64 - index) for index in range(count)]
    return {"graphs": count} | _watch(watcher, lambda: jaxsched.sweep(graphs, samples=samples))


def _mixed_sweep(run: runs.Run) -> Row:
    """Sweeps many small graphs and two large ones, together and apart."""
    small = [timing.sparse_graph(64 - index) for index in range(18)]
    large = [timing.sparse_graph(200 - index) for index in range(2)]
    sweep = functools.partial(jaxsched.sweep, samples=32)
    timings = timing.race(
        3, {"together": lambda: sweep(small + large), "apart": lambda: [sweep(small), sweep(large)]}
    )
    return {"together over apart": timings["together"]["median"] / timings["apart"]["median"]}


def _training(run: runs.Run, watcher: Watcher) -> Row:
    """Leaves out the first steps, in which workers start."""
    tiny = TrainConfig(model=ModelConfig(layers=1, width=8), graphs_per_step=1, trajectories=4)
    config, ops = run.choose(smoke=(tiny, 12), cpu=(TrainConfig(), 50))
    steps = run.choose(smoke=8, cpu=60)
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


if __name__ == "__main__":
    runs.launch(lambda run: main(run, _SECONDS.value))
