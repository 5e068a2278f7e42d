"""The programs that are compiled for an accelerator that is not there."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax.sharding import Mesh

from experiments.compilers import workloads
from experiments.compilers.workloads import Workload
from experiments.harness import timing
from jaxsched import Graph, Hardware, TrainConfig
from jaxsched.problem.graph import named_edges
from jaxsched.problem.hardware import expand
from jaxsched.runtime import batching, kernels
from jaxsched.runtime.kernels import Call, Loop
from jaxsched.solvers.interface import Job

DEVICES = 4


class Subject(NamedTuple):
    """One row of a table."""

    name: str
    ops: int
    devices: int
    chips: int
    build: Callable[[Mesh], Workload]


class CompiledWork(NamedTuple):
    """A subject at the largest batch that fits."""

    programs: list[jax.stages.Compiled]
    runs: list[int]  # of each program in a call
    batch: int  # of schedules


def compile_for(subject: Subject, mesh: Mesh, memory: int) -> CompiledWork:
    """Compiles as jaxsched would on devices with that many bytes."""
    workload, compiled = subject.build(mesh), list[jax.stages.Compiled]()

    def footprint(work: Call | Loop) -> int:
        compiled[:] = [
            workloads.trace(call).lower().compile(dict(call.options))
            for call in workloads.calls(work)
        ]
        return max(map(kernels.footprint, compiled))

    work = batching.fit(workload.batcher, workload.scale, memory, footprint)
    # In a loop, all but the first and the last kernel run at each turn.
    first, runs = work.first_call(), [1] * len(compiled)
    if isinstance(first, Loop):
        runs[1:-1] = [first.turns] * (len(compiled) - 2)
    return CompiledWork(compiled, runs, _batch(work))


def scheduling(
    name: str, ops: int, devices: int = DEVICES, chips: int = 1, constrained: bool = False
) -> Subject:
    """Returns one of `workloads.SCHEDULING`."""

    def build(mesh: Mesh) -> Workload:
        return workloads.SCHEDULING[name](job(ops, devices, mesh, constrained))

    return Subject(name + ", constrained" * constrained, ops, devices, chips, build)


def training(ops: int, chips: int = 1) -> Subject:
    """Returns a step of 512 trajectories."""
    config = TrainConfig(min_ops=ops, max_ops=ops, num_devices=DEVICES, trajectories=128)
    return Subject("training", ops, DEVICES, chips, functools.partial(workloads.training, config))


def job(ops: int, devices: int, mesh: Mesh, constrained: bool = False) -> Job:
    """Returns the benchmarks' problem of that size."""
    graph, hardware = timing.sparse_graph(ops), Hardware(bandwidth=1)
    if constrained:
        graph, hardware = constrained_problem(ops)
    return Job(graph, expand(hardware, devices), all_devices=mesh)


def constrained_problem(ops: int) -> tuple[Graph, Hardware]:
    """Returns one with runtimes by device, memory limits and an overhead, all at once."""
    plain = timing.sparse_graph(ops)
    times = zip(plain.ids, plain.runtimes.tolist(), strict=True)
    runtimes = {op: {"fast": time, "slow": 2 * time} for op, time in times}
    graph = Graph(runtimes, named_edges(plain), memory=dict.fromkeys(plain.ids, 1))
    kinds = ("fast", "slow") * (DEVICES // 2)
    return graph, Hardware(bandwidth=1, kinds=kinds, memory=ops / 3, overhead=0.1)


def _batch(work: batching.Batches) -> int:
    _, arguments, static, _ = workloads.calls(work.first_call())[0]
    if "recipe" in static:
        return int(static["recipe"].trajectories * len(arguments[1].temperatures))
    return int(work.size * static.get("block", 1))
