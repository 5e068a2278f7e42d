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

from experiments.harness import hlo, runs, timing, workloads
from experiments.harness.workloads import Workload
from experiments.paper import presets
from jaxsched import Graph, Hardware, ModelConfig, TrainConfig
from jaxsched.env.layouts.choice import MAX_DENSE_OPS
from jaxsched.models.policy import Policy
from jaxsched.problem.hardware import expand
from jaxsched.runtime import batching, kernels, sharding
from jaxsched.samplers import gflownet
from jaxsched.samplers.interface import Job
from jaxsched.training.config import MAX_TRAINING_OPS
from jaxsched.utils import limits
from jaxsched.utils.errors import require

_CHIP_BYTES = 16 * 10**9
_STEP_BUDGET = 350_000  # cycles for one sampling step of 4,096 samples, 64 ops and 4 devices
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
    cases = list(_grid(run.choose(smoke=[64], cpu=[64, 256, 1024])))
    if run.preset != "smoke":
        cases += [*_paper(), *_limits()]
    rows = [
        run.remember(f"tpu_{case.name}_{case.ops}_{case.devices}_{case.chips}", _estimate, case)
        for case in cases
    ]
    run.publish("tpu_estimates", rows, rows)
    if faults := [fault for row in rows for fault in _faults(row)]:
        raise SystemExit("\n".join(faults))


def _grid(sizes: list[int]) -> Iterator[Subject]:
    for ops in sizes:
        config = TrainConfig(min_ops=ops, max_ops=ops, num_devices=_DEVICES, trajectories=128)
        for chips in (1, 4):
            for name in ("sampling", "simulation"):
                yield _scheduling(name, timing.sparse_graph(ops), _DEVICES, chips)
            yield Subject(
                "training", ops, _DEVICES, chips, functools.partial(workloads.training, config)
            )


def _paper() -> Iterator[Subject]:
    ops = 50
    config = presets.paper_config(ops, ops)
    for chips in (1, 4):
        build = functools.partial(workloads.training, config)
        yield Subject("paper's training", ops, _DEVICES, chips, build)


def _limits() -> Iterator[Subject]:
    """The largest problem of each form: dense rows, and padded lists that are as wide as can be."""
    for graph in (timing.sparse_graph(MAX_DENSE_OPS), _crowded_graph()):
        for name in workloads.SCHEDULING:
            yield _scheduling(name, graph, limits.MAX_DEVICES, 1)

    config = TrainConfig(
        min_ops=MAX_TRAINING_OPS, max_ops=MAX_TRAINING_OPS, num_devices=limits.MAX_DEVICES
    )
    build = functools.partial(workloads.training, config)
    yield Subject("training", MAX_TRAINING_OPS, limits.MAX_DEVICES, 1, build)

    def stepwise(mesh: Mesh) -> Workload:
        job = _job(timing.sparse_graph(gflownet.STEPWISE_MAX_OPS), _DEVICES, mesh)
        model: ModelConfig = presets.PAPER_MODEL
        policy = jax.eval_shape(lambda: Policy.untrained(model, jax.random.key(0)))
        return workloads.sampling(job, policy)

    yield Subject("paper's sampling", gflownet.STEPWISE_MAX_OPS, _DEVICES, 1, stepwise)


def _crowded_graph() -> Graph:
    """As many ops and about as many edges as are allowed, with sources that feed all the rest."""
    sources = limits.MAX_EDGES // limits.MAX_OPS
    edges = [(a, b, 1.0) for a in range(sources) for b in range(sources, limits.MAX_OPS)]
    return Graph(dict.fromkeys(range(limits.MAX_OPS), 1.0), edges)


def _scheduling(name: str, graph: Graph, devices: int, chips: int) -> Subject:
    def build(mesh: Mesh) -> Workload:
        return workloads.SCHEDULING[name](_job(graph, devices, mesh))

    return Subject(name, graph.num_ops, devices, chips, build)


def _job(graph: Graph, devices: int, mesh: Mesh) -> Job:
    return Job(graph, expand(Hardware(bandwidth=1), devices), mesh=mesh)


def _estimate(case: Subject) -> dict[str, Any]:
    chips = topologies.get_topology_desc("v5e:2x2", "tpu").devices[: case.chips]
    workload, attempts = case.build(sharding.mesh_of(chips)), []

    def footprint(call: kernels.Call) -> int:
        attempts.append(workloads.lower(call).compile())
        return kernels.footprint(attempts[-1])

    work = batching.fit(workload.batcher, workload.scale, _CHIP_BYTES, footprint)
    program = hlo.parse(attempts[-1].as_text() or "")
    unknown = [loop for loop in program.loops if loop.turns is None]
    passes = [loop for loop in program.loops if loop.turns is not None]
    step = max(passes, key=lambda loop: loop.total_cycles)
    return {
        "work": case.name,
        "ops": case.ops,
        "devices": case.devices,
        "chips": case.chips,
        "batch": _batch(work),
        "fixed loops": len(passes),
        "other loops": len(unknown),
        "branches": program.count("conditional"),
        "gathers and scatters": program.count("gather", "scatter"),
        "estimated cycles, dearest step": step.cycles_per_turn,
        "estimated cycles, call": program.total_cycles,
        "estimated MB per chip": round(kernels.footprint(attempts[-1]) / 1e6),
    }


def _batch(work: batching.Batches) -> int:
    """Returns the schedules in one call."""
    call = work.first_call()
    if "recipe" in call.static:
        return int(call.static["recipe"].trajectories * len(call.arguments[1].temperatures))
    return int(work.size * call.static.get("block", 1))


def _faults(row: dict[str, Any]) -> Iterator[str]:
    place = f"{row['work']}, {row['ops']} ops, {row['chips']} chips"
    if row["other loops"] or row["branches"]:
        yield f"{place}: a branch, or a loop of unknown length"
    if row["work"] == "sampling" and row["ops"] <= MAX_DENSE_OPS and row["gathers and scatters"]:
        yield f"{place}: a gather or scatter"
    cycles = row["estimated cycles, dearest step"]
    if (row["work"], row["ops"]) == ("sampling", 64) and not 0 < cycles <= _STEP_BUDGET:
        yield f"{place}: {cycles:,} estimated cycles a step, outside the budget of {_STEP_BUDGET:,}"


if __name__ == "__main__":
    runs.launch(main)
