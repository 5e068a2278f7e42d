"""Times the main jobs on whatever device JAX finds, and then on the same machine's CPU.

Everything compiles side by side first, and is then timed in turn. Each row is saved as it comes. On
an accelerator it stops in time to end within eight minutes, and a second launch takes up the rest.
"""

import concurrent.futures
import functools
import itertools
import json
import os
import statistics
import subprocess
import sys
import time
import traceback
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from absl import flags

from experiments.harness import runs, timing, tunings, whole_jobs
from experiments.harness.whole_jobs import Row, TimedRow
from jaxsched.gflownet.padded import padding
from jaxsched.problem.schedule import replay
from jaxsched.runtime import batching, host, kernels, trees
from jaxsched.solvers.interface import Pool

_SECONDS = flags.DEFINE_float("seconds", None, "Start no row after this long. 300 on a GPU or TPU.")
_THEN_CPU = flags.DEFINE_bool("then_cpu", True, "After a GPU or TPU, time the same machine's CPU.")
_ACCELERATOR_SECONDS, _THEN_CPU_SECONDS = 300, 120
_ENOUGH_SECONDS, _MOST_ROUNDS = 1.0, 9  # to time one row
_PREPARING_SHARE = 0.7  # of the time. What has not begun by then compiles in its turn.
_REPLAY_TOLERANCE = 1e-4


def main(run: runs.Run, seconds: float | None = None, then_cpu: bool = True) -> None:
    """Runs the experiment, and fails at the end if any row did."""
    is_cpu, rows = jax.default_backend() == "cpu", list[Row]()
    name = "accelerator" if os.environ.get("JAXSCHED_BESIDE_ACCELERATOR") is None else "its_cpu"
    deadline = time.monotonic() + (seconds or (np.inf if is_cpu else _ACCELERATOR_SECONDS))
    for row in itertools.chain(
        _measure(run, deadline), _on_cpu(run) if then_cpu and not is_cpu else []
    ):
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
    concurrent.futures.wait(preparing, min(_PREPARING_SHARE * (deadline - time.monotonic()), 10**6))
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
    return [
        *_sampling(run, default, is_default=True),
        *whole_jobs.rows(run),
        *(case for tuning in others for case in _sampling(run, tuning, is_default=False)),
    ]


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


if __name__ == "__main__":
    runs.launch(lambda run: main(run, _SECONDS.value, _THEN_CPU.value))
