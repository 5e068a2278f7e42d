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
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies
from jax.sharding import Mesh

from experiments.harness import hlo, runs, step_counts, timing, workloads
from experiments.harness.workloads import Workload
from experiments.paper import presets
from jaxsched import Graph, Hardware, ModelConfig, TrainConfig
from jaxsched.env.layouts.choice import MAX_DENSE_OPS
from jaxsched.models.policy import WHOLE_OPS, Policy
from jaxsched.problem.graph import named_edges
from jaxsched.problem.hardware import expand
from jaxsched.runtime import batching, kernels, sharding
from jaxsched.runtime.kernels import Call, Loop
from jaxsched.samplers import gflownet
from jaxsched.samplers.bands import cutting
from jaxsched.samplers.interface import Job
from jaxsched.training.config import MAX_TRAINING_OPS
from jaxsched.utils import limits
from jaxsched.utils.errors import require

_CHIP_BYTES = 16 * 10**9
# By the number of ops, the cycles for one sampling step of 4,096 samples on 4 devices.
_STEP_BUDGETS = {64: 330_000, 16_384: 600_000}
_DEVICES = 4


class Subject(NamedTuple):
    """One row of the table."""

    name: str
    ops: int
    devices: int
    chips: int
    build: Callable[[Mesh], Workload]


def main(run: runs.Run) -> None:
    """Runs the experiment, and fails if a program has lost what makes it fit for a TPU."""
    require("libtpu", "tpu")
    cases = [_scheduling("sampling", ops) for ops in _STEP_BUDGETS]
    cases += [_training(64), _scheduling("sampling", 64, constrained=True)]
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
    yield from (_scheduling("sampling", ops) for ops in (WHOLE_OPS, 1024))
    yield from (_scheduling("sampling", ops, chips=4) for ops in _STEP_BUDGETS)
    yield _scheduling("sampling", 16_384, constrained=True)
    yield _scheduling("resampling", 16_384)
    for name in ("simulation", "noisy list"):
        yield from (_scheduling(name, 64, constrained=flag) for flag in (False, True))
    yield _training(64, chips=4)
    graph, hardware = _constrained(64)
    config = TrainConfig(max_ops=64, min_ops=64, hardware=hardware, trajectories=128)
    build = functools.partial(workloads.training, config, graphs=[graph])
    yield Subject("training, constrained", 64, _DEVICES, 1, build)


def _training(ops: int, chips: int = 1) -> Subject:
    config = TrainConfig(min_ops=ops, max_ops=ops, num_devices=_DEVICES, trajectories=128)
    return Subject("training", ops, _DEVICES, chips, functools.partial(workloads.training, config))


def _paper() -> Iterator[Subject]:
    ops = 50
    config = presets.paper_config(ops, ops)
    for chips in (1, 4):
        build = functools.partial(workloads.training, config)
        yield Subject("paper's training", ops, _DEVICES, chips, build)


def _limits() -> Iterator[Subject]:
    """The largest problem that each kernel takes to an accelerator."""
    yield _scheduling("sampling", limits.MAX_OPS, limits.MAX_DEVICES)
    for name in ("simulation", "noisy list"):
        yield _scheduling(name, MAX_DENSE_OPS, limits.MAX_DEVICES)

    config = TrainConfig(
        min_ops=MAX_TRAINING_OPS, max_ops=MAX_TRAINING_OPS, num_devices=limits.MAX_DEVICES
    )
    build = functools.partial(workloads.training, config)
    yield Subject("training", MAX_TRAINING_OPS, limits.MAX_DEVICES, 1, build)

    def stepwise(mesh: Mesh) -> Workload:
        job = _job(gflownet.STEPWISE_MAX_OPS, _DEVICES, mesh)
        model: ModelConfig = presets.PAPER_MODEL
        policy = jax.eval_shape(lambda: Policy.untrained(model, jax.random.key(0)))
        return workloads.sampling(job, policy)

    yield Subject("paper's sampling", gflownet.STEPWISE_MAX_OPS, _DEVICES, 1, stepwise)


def _scheduling(
    name: str, ops: int, devices: int = _DEVICES, chips: int = 1, constrained: bool = False
) -> Subject:
    def build(mesh: Mesh) -> Workload:
        return workloads.SCHEDULING[name](_job(ops, devices, mesh, constrained))

    return Subject(name + ", constrained" * constrained, ops, devices, chips, build)


def _job(ops: int, devices: int, mesh: Mesh, constrained: bool = False) -> Job:
    graph, hardware = timing.sparse_graph(ops), Hardware(bandwidth=1)
    if constrained:
        graph, hardware = _constrained(ops)
    return Job(graph, expand(hardware, devices), all_devices=mesh)


def _constrained(ops: int) -> tuple[Graph, Hardware]:
    """Runtimes by device, memory limits and an overhead, all at once."""
    plain = timing.sparse_graph(ops)
    times = zip(plain.ids, plain.runtimes.tolist(), strict=True)
    runtimes = {op: {"fast": time, "slow": 2 * time} for op, time in times}
    graph = Graph(runtimes, named_edges(plain), memory=dict.fromkeys(plain.ids, 1))
    kinds = ("fast", "slow") * (_DEVICES // 2)
    return graph, Hardware(bandwidth=1, kinds=kinds, memory=ops / 3, overhead=0.1)


def _estimate(case: Subject) -> dict[str, Any]:
    chips = topologies.get_topology_desc("v5e:2x2", "tpu").devices[: case.chips]
    workload, compiled = case.build(sharding.mesh_of(chips)), list[jax.stages.Compiled]()

    def footprint(work: Call | Loop) -> int:
        compiled[:] = [workloads.trace(call).lower().compile() for call in workloads.calls(work)]
        return max(map(kernels.footprint, compiled))

    work = batching.fit(workload.batcher, workload.scale, _CHIP_BYTES, footprint)
    programs = [hlo.parse(program.as_text() or "") for program in compiled]
    loops = [loop for program in programs for loop in program.loops]
    step = max(loops, key=lambda loop: loop.total_cycles)
    # In a loop, all but the first and the last kernel run at each turn.
    first, turns = work.first_call(), [1] * len(programs)
    if isinstance(first, Loop):
        turns[1:-1] = [first.turns] * (len(programs) - 2)
    return {
        "work": case.name,
        "ops": case.ops,
        "devices": case.devices,
        "chips": case.chips,
        "batch": _batch(work),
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


def _batch(work: batching.Batches) -> int:
    """Returns the schedules in one call."""
    _, arguments, static, _ = workloads.calls(work.first_call())[0]
    if "recipe" in static:
        return int(static["recipe"].trajectories * len(arguments[1].temperatures))
    return int(work.size * static.get("block", 1))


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
