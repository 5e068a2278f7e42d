"""Compiles jaxsched for an H100 without one, and counts the kernels that it would launch.

Nothing is run, so only the compiler is timed. `make gpu` starts it with no network.
"""

import os

# Before JAX is imported.
os.environ.update(
    JAX_PLATFORMS="cpu",
    JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1",
    JAX_ENABLE_COMPILATION_CACHE="false",  # an executable cannot be loaded without its device
)

import functools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jax.experimental import topologies
from jax.sharding import Mesh

from experiments.compilers import hlo, subjects, workloads
from experiments.compilers.subjects import Subject
from experiments.harness import runs
from jaxsched import TrainConfig
from jaxsched.gflownet.layouts import choice
from jaxsched.gflownet.policies.policy import WHOLE_OPS
from jaxsched.gflownet.training import batches
from jaxsched.runtime import kernels, sharding
from jaxsched.utils.errors import require

_BYTES = 60 * 10**9  # that JAX may use
_DEFAULT_TRAINING = "default training"
_TRAINING_SHAPES = (64, 4), (256, 16)
# By work and ops: the most launches in its dearest step, and in a call.
_BUDGETS = {
    ("sampling", 50): (28, 2_550),
    ("simulation", 50): (4, 280),
    ("sweep", 50): (39, 3_300),
    ("noisy list", 50): (16, 1_450),
    ("sampling, constrained", 50): (46, 3_700),
    ("sampling", 256): (30, 10_400),
    ("sampling", 1024): (30, 87_000),
    ("resampling", 1024): (30, 87_000),
    (_DEFAULT_TRAINING, 64): (71, 5_750),
    (_DEFAULT_TRAINING, 256): (77, 23_000),
}


def main(run: runs.Run) -> None:
    """Runs the experiment, and fails if a program has lost what makes it fit for a GPU."""
    require("jax_plugins.xla_cuda12", "gpu-compiler")
    cases = [subjects.scheduling(name, 50) for name in ("sampling", "simulation")]
    cases += [subjects.scheduling("sampling", 50, constrained=True)]
    if run.preset != "smoke":
        cases += [subjects.scheduling(name, 50) for name in ("sweep", "noisy list")]
        cases += [subjects.scheduling("sampling", ops) for ops in (WHOLE_OPS, 1024)]
        cases += [subjects.scheduling("resampling", 1024), *_default_training()]
    rows = [run.remember(f"gpu_{one.name}_{one.ops}_{one.devices}", _count, one) for one in cases]
    run.publish("gpu_counts", rows, rows)
    if faults := [fault for row in rows for fault in _faults(row)]:
        raise SystemExit("\n".join(faults))


@functools.cache
def h100() -> Mesh:
    """Returns a device to compile for."""
    description = Path(__file__).with_name("h100.txtpb").read_text("utf-8")
    found = topologies.get_topology_desc(
        "h100", "cuda", topology="1x1x1", target_config=description
    )
    return sharding.mesh_of(found.devices)


def _default_training() -> Iterator[Subject]:
    """Yields the commonest shape of the default run, and its largest."""
    config, first_steps = TrainConfig(), dict[tuple[int, int], int]()
    for step in batches.first_of_each_stratum(config, None, range(config.steps)):
        first_steps[batches.make_batch(config, None, step, "dense").stacked.shape] = step
    for shape, step in (one for one in sorted(first_steps.items()) if one[0] in _TRAINING_SHAPES):
        yield Subject(
            _DEFAULT_TRAINING, *shape, 1, functools.partial(workloads.training, config, step=step)
        )


def _count(case: Subject) -> dict[str, Any]:
    os.environ[choice.VARIABLE] = choice.suited("gpu", for_training="training" in case.name)
    began, compiled = time.process_time(), subjects.compile_for(case, h100(), _BYTES)
    programs = [hlo.parse(program.as_text() or "") for program in compiled.programs]
    loops = [loop for program in programs for loop in program.loops]
    repeated = zip(compiled.runs, programs, strict=True)
    totals = {loop: runs * loop.launches for runs, program in repeated for loop in program.loops}
    step = max(totals, key=totals.__getitem__)
    return {
        "work": case.name,
        "ops": case.ops,
        "devices": case.devices,
        "batch": compiled.batch,
        "loops of unknown length": sum(loop.turns is None for loop in loops),
        "branches": sum(program.count("conditional") for program in programs),
        "launches, dearest step": step.launches_per_turn,
        "bytes it writes for each sample": round(step.bytes_per_turn / compiled.batch),
        "launches, call": sum(
            n * one.launches for n, one in zip(compiled.runs, programs, strict=True)
        ),
        "MB": round(max(map(kernels.footprint, compiled.programs)) / 1e6),
        "CPU-seconds to compile": round(time.process_time() - began),
    }


def _faults(row: dict[str, Any]) -> Iterator[str]:
    place, found = (
        f"{row['work']}, {row['ops']} ops",
        (row["launches, dearest step"], row["launches, call"]),
    )
    if row["loops of unknown length"] or row["branches"]:
        yield f"{place}: a branch, or a loop of unknown length, at which the GPU waits for the host"
    budget = _BUDGETS[row["work"], row["ops"]]
    for what, count, most in zip(("a step", "a call"), found, budget, strict=True):
        if not 0 < count <= most:
            yield f"{place}: {count:,} launches in {what}, outside the budget of {most:,}"


if __name__ == "__main__":
    runs.launch(main)
