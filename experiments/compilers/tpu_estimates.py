"""Compiles jaxsched for a TPU v5e without one, and tabulates the compiler's estimates.

Nothing is run, so nothing here is a timing. `make tpu` starts it with no network. Only one process
at a time may load the compiler.
"""

import os

# Before JAX is imported. Without the second, libtpu asks a cloud metadata server.
os.environ.update(
    JAX_PLATFORMS="cpu",
    TPU_SKIP_MDS_QUERY="1",
    TPU_WORKER_HOSTNAMES="localhost",
    TPU_ACCELERATOR_TYPE="v5litepod-4",
    JAXSCHED_LAYOUT="dense",
    JAX_ENABLE_COMPILATION_CACHE="false",  # an executable cannot be loaded without its device
)

import functools
from collections.abc import Iterator
from typing import Any

import jax
from jax.experimental import topologies
from jax.sharding import Mesh

from experiments.compilers import hlo, step_counts, subjects, workloads
from experiments.compilers.subjects import DEVICES, Subject
from experiments.compilers.workloads import Workload
from experiments.harness import runs
from experiments.paper import presets
from jaxsched import ModelConfig, TrainConfig
from jaxsched.gflownet.layouts.choice import MAX_DENSE_OPS
from jaxsched.gflownet.policies.config import MAX_TRAINING_OPS
from jaxsched.gflownet.policies.policy import WHOLE_OPS, Policy
from jaxsched.runtime import kernels, sharding
from jaxsched.solvers import drawing
from jaxsched.solvers.bands import cutting
from jaxsched.utils import limits
from jaxsched.utils.errors import require

_CHIP_BYTES = 16 * 10**9
# By the number of ops, the cycles for one sampling step of 4,096 samples on 4 devices.
_STEP_BUDGETS = {64: 330_000, 16_384: 600_000}


def main(run: runs.Run) -> None:
    """Runs the experiment, and fails if a program has lost what makes it fit for a TPU."""
    require("libtpu", "tpu")
    cases = [subjects.scheduling("sampling", ops) for ops in _STEP_BUDGETS]
    cases += [subjects.training(64), subjects.scheduling("sampling", 64, constrained=True)]
    if run.preset != "smoke":
        cases += [*_others(), *_paper(), *_limits()]
    rows = [
        run.remember(f"tpu_{case.name}_{case.ops}_{case.devices}_{case.chips}", _estimate, case)
        for case in cases
    ]
    layouts = run.choose(smoke=[], cpu=["dense", "indexed"])
    counts = [run.remember(f"count_{n}", step_counts.count, n, cutting.OPS) for n in layouts]
    run.publish("tpu_estimates", rows + counts, *filter(None, [rows, counts]))
    if faults := [fault for row in rows for fault in _faults(row)]:
        raise SystemExit("\n".join(faults))


def _others() -> Iterator[Subject]:
    yield from (subjects.scheduling("sampling", ops) for ops in (WHOLE_OPS, 1024))
    yield from (subjects.scheduling("sampling", ops, chips=4) for ops in _STEP_BUDGETS)
    yield subjects.scheduling("sampling", 16_384, constrained=True)
    yield subjects.scheduling("resampling", 16_384)
    for name in ("simulation", "noisy list"):
        yield from (subjects.scheduling(name, 64, constrained=flag) for flag in (False, True))
    yield subjects.training(64, chips=4)
    graph, hardware = subjects.constrained_problem(64)
    config = TrainConfig(max_ops=64, min_ops=64, hardware=hardware, trajectories=128)
    build = functools.partial(workloads.training, config, graphs=[graph])
    yield Subject("training, constrained", 64, DEVICES, 1, build)


def _paper() -> Iterator[Subject]:
    ops = 50
    config = presets.paper_config(ops, ops)
    for chips in (1, 4):
        build = functools.partial(workloads.training, config)
        yield Subject("paper's training", ops, DEVICES, chips, build)


def _limits() -> Iterator[Subject]:
    """The largest problem that each kernel takes to an accelerator."""
    yield subjects.scheduling("sampling", limits.MAX_OPS, limits.MAX_DEVICES)
    for name in ("simulation", "noisy list"):
        yield subjects.scheduling(name, MAX_DENSE_OPS, limits.MAX_DEVICES)

    config = TrainConfig(
        min_ops=MAX_TRAINING_OPS, max_ops=MAX_TRAINING_OPS, num_devices=limits.MAX_DEVICES
    )
    build = functools.partial(workloads.training, config)
    yield Subject("training", MAX_TRAINING_OPS, limits.MAX_DEVICES, 1, build)

    def stepwise(mesh: Mesh) -> Workload:
        job = subjects.job(drawing.STEPWISE_MAX_OPS, DEVICES, mesh)
        model: ModelConfig = presets.PAPER_MODEL
        policy = jax.eval_shape(lambda: Policy.untrained(model, jax.random.key(0)))
        return workloads.sampling(job, policy)

    yield Subject("paper's sampling", drawing.STEPWISE_MAX_OPS, DEVICES, 1, stepwise)


def _estimate(case: Subject) -> dict[str, Any]:
    chips = topologies.get_topology_desc("v5e:2x2", "tpu").devices[: case.chips]
    compiled, turns, batch = subjects.compile_for(case, sharding.mesh_of(chips), _CHIP_BYTES)
    programs = [hlo.parse(program.as_text() or "") for program in compiled]
    loops = [loop for program in programs for loop in program.loops]
    step = max(loops, key=lambda loop: loop.total_cycles)
    return {
        "work": case.name,
        "ops": case.ops,
        "devices": case.devices,
        "chips": case.chips,
        "batch": batch,
        "loops of unknown length": sum(loop.turns is None for loop in loops),
        "branches": sum(program.count("conditional") for program in programs),
        "gathers and scatters in a step": step.count("gather", "scatter"),
        "gathers and scatters in all": sum(p.count("gather", "scatter") for p in programs),
        "estimated cycles, dearest step": step.cycles_per_turn,
        "estimated cycles, call": sum(
            count * program.total_cycles for count, program in zip(turns, programs, strict=True)
        ),
        "estimated MB per chip": round(max(map(kernels.footprint, compiled)) / 1e6),
    }


def _faults(row: dict[str, Any]) -> Iterator[str]:
    place = f"{row['work']}, {row['ops']} ops, {row['chips']} chips"
    if row["loops of unknown length"] or row["branches"]:
        yield f"{place}: a branch, or a loop of unknown length"
    if row["work"].startswith("sampling") and row["gathers and scatters in a step"]:
        yield f"{place}: a gather or scatter in a step"
    cycles, budget = row["estimated cycles, dearest step"], _STEP_BUDGETS.get(row["ops"])
    if row["work"] == "sampling" and budget and not 0 < cycles <= budget:
        yield f"{place}: {cycles:,} estimated cycles a step, outside the budget of {budget:,}"


if __name__ == "__main__":
    runs.launch(main)
