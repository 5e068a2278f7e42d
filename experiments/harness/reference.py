"""The reference sets under `--data`, or small generated stand-ins for the `smoke` preset."""

import csv
import dataclasses
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxsched
from experiments.harness.runs import Run
from jaxsched import Graph, Hardware, InputError, Schedule
from jaxsched.gflownet.datasets import constrained
from jaxsched.gflownet.datasets.families import random_graph
from jaxsched.problem.graph import named_edges
from jaxsched.problem.hardware import Machine, expand
from jaxsched.problem.schedule import timeline
from jaxsched.search.targets import simulated

SYNTHETIC_TARGETS = {
    "noisy": Hardware(),
    "bandwidth": Hardware(bandwidth=1),
    "latency": Hardware(latency=0.5),
    "uneven": Hardware(latency=0.1, speeds=[1, 1, 1 / 1.8, 1 / 1.2]),
}
_HELD_OUT = (
    "onnx/gpt2like_training.onnx",
    "wfcommons/v1.5/1000genome-chameleon-10ch-100k-001.json",
    "wfcommons/v1.5/cutandrun-dirt02-001.json",
    "dagbench/cholesky_6.json",
    "dagbench/fft_16.json",
    "dagbench/gauss_elim_10.json",
)


class Case(NamedTuple):
    """A problem and its best known makespan."""

    name: str
    graph: Graph
    hardware: Hardware
    num_devices: int
    best_known: float
    true_graph: Graph  # with the runtimes that the target sees, which no scheduler may read
    hand_made: float | None = None  # ZB-H1's makespan, for a pipeline that it fits

    @property
    def machine(self) -> Machine:
        """The hardware, spelled out."""
        return expand(self.hardware, self.num_devices)

    def measure(self, schedule: Schedule) -> float:
        """Returns a schedule's true makespan."""
        return float(timeline(self.true_graph, self.machine, schedule.devices).finish.max())


def stg(run: Run) -> list[Case]:
    """The Standard Task Graph Set's graphs of 50 ops, on four devices."""
    return _cases(run, "stg/50", Hardware(), "best_known")


def sinnen(run: Run) -> list[Case]:
    """Sinnen's graphs, with their proven optima under transfer delays."""
    return _cases(run, "sinnen", Hardware(bandwidth=1), "optimum")


def synthetic(run: Run, target: str) -> list[Case]:
    """Twenty random graphs of 50 ops, on the `proxy` or one of `SYNTHETIC_TARGETS`."""
    hardware = Hardware() if target == "proxy" else SYNTHETIC_TARGETS[target]
    return _cases(run, "synthetic", hardware, "best_known", target)


def networks(run: Run) -> list[Case]:
    """Profiled networks and their training steps, and a large workflow."""
    return _cases(run, "networks", Hardware(bandwidth=1), "best_known")


def held_out(run: Run) -> list[Case]:
    """Graphs on which no setting was chosen. They have no best known makespan."""
    return _held_out(run, num_devices=4, transfer=1)


def held_out_slow_links(run: Run) -> list[Case]:
    """The held-out graphs, on a machine that is harder to keep busy."""
    return _held_out(run, num_devices=8, transfer=4)


def overheads(run: Run) -> list[Case]:
    """The networks again, where each hand-off costs half a mean runtime."""
    hardware = Hardware(bandwidth=1, overhead=0.25)
    return _cases(run, "networks", hardware, "best_known", table="overhead")


def lifetimes(run: Run) -> list[Case]:
    """Their training steps, under limits on live tensors."""
    hardware = Hardware(bandwidth=1, memory=100, lifetimes=True)
    return _cases(run, "networks", hardware, "best_known", table="lifetimes")


def shops(run: Run) -> list[Case]:
    """Job shops and flexible job shops, with their published best makespans."""
    if run.preset == "smoke":
        return _stand_in(*constrained.shop(20, 4, np.random.default_rng(0)))
    return _cases(run, "shops", Hardware(), "best_known")


def pipelines(run: Run) -> list[Case]:
    """Steps of pipeline-parallel training, under memory limits."""
    if run.preset == "smoke":
        return _stand_in(*constrained.pipeline(30, 4, np.random.default_rng(0)))
    return _cases(run, "pipelines", Hardware(), "best_known")


def path(run: Run, name: str) -> Path:
    """Returns a file of the reference data."""
    if run.data is None or not (run.data / name).exists():
        raise InputError(f"--data must name a folder that holds {name}; see docs/data.md")
    return run.data / name


def _cases(
    run: Run,
    folder: str,
    hardware: Hardware,
    column: str,
    target: str | None = None,
    table: str = "reference",
) -> list[Case]:
    if run.preset == "smoke":
        return _stand_in(random_graph("layered", 20, np.random.default_rng(0)), hardware)
    cases = []
    for row in csv.DictReader(path(run, f"{folder}/{table}.csv").read_text("utf-8").splitlines()):
        if row.get("target") == target:
            file = path(run, f"{folder}/{row['file']}")
            graph = truth = jaxsched.load_graph(file)
            if target == "noisy":
                nodes = json.loads(file.read_bytes())["nodes"]
                truth = Graph(
                    {node["id"]: node["true_runtime"] for node in nodes}, named_edges(graph)
                )
            given = {name: float(row[name]) for name in vars(hardware) if name in row}
            problem = graph, dataclasses.replace(hardware, **given), int(row.get("devices", 4))  # type: ignore[arg-type]
            hand_made = float(row["zb_h1"]) if row.get("zb_h1") else None
            cases.append(Case(file.stem, *problem, float(row[column]), truth, hand_made))
    return cases


def _held_out(run: Run, num_devices: int, transfer: float) -> list[Case]:
    """A mean transfer takes `transfer` mean runtimes."""
    if run.preset == "smoke":
        return [case._replace(best_known=np.inf) for case in networks(run)]
    graphs = {Path(name).stem: jaxsched.load_graph(path(run, name)) for name in _HELD_OUT}
    return [
        Case(name, graph, simulated.links(graph, transfer=transfer), num_devices, np.inf, graph)
        for name, graph in graphs.items()
    ]


def _stand_in(graph: Graph, hardware: Hardware) -> list[Case]:
    heft = jaxsched.schedule(graph, hardware=hardware, sampler="heft")
    return [Case("generated", graph, hardware, heft.num_devices, heft.best.makespan, graph)]
