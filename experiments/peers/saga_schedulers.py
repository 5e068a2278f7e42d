"""The list schedulers of `anrg-saga`, on a machine whose devices and links are all alike."""

import itertools
import multiprocessing
import time

from experiments.harness.curves import Point
from jaxsched import Graph
from jaxsched.problem import schedule
from jaxsched.problem.graph import named_edges, topological_order
from jaxsched.problem.hardware import Machine
from jaxsched.utils.errors import require

# All but the exhaustive ones, and those that only combine others or use one device.
NAMES = (
    *("BIL", "Cpop", "DPS", "ETF", "FCP", "FLB", "GDL", "Hbmct", "Heft", "MaxMin", "MCT"),
    *("MinMin", "Msbc", "MST", "OLB", "Sufferage", "WBA"),
)
_FASTEST_LINK = 1e30


def run(name: str, graph: Graph, machine: Machine, patience: float) -> Point | None:
    """Returns None if the scheduler fails, or needs more than `patience` seconds.

    Its schedule is replayed by our own rule, which starts each op as early as it can.
    """
    require("saga.schedulers", "benchmark")
    with multiprocessing.get_context("fork").Pool(1) as pool:  # it runs no JAX
        try:
            return pool.apply_async(_run, (name, graph, machine)).get(patience)
        except Exception:
            return None


def _run(name: str, graph: Graph, machine: Machine) -> Point:
    import saga.schedulers

    devices = [str(number) for number in range(len(machine.speeds))]
    bandwidth = min(machine.bandwidth[0, -1], _FASTEST_LINK)
    links = itertools.combinations_with_replacement(devices, 2)
    network = saga.Network.create(
        [(device, 1.0) for device in devices],
        [(a, b, _FASTEST_LINK if a == b else bandwidth) for a, b in links],
    )
    ops = dict(zip(map(str, graph.ids), graph.runtimes.tolist(), strict=True))
    tasks = saga.TaskGraph.create(
        ops.items(), [(str(a), str(b), s) for a, b, s in named_edges(graph)]
    )
    began = time.perf_counter()
    mapping = getattr(saga.schedulers, f"{name}Scheduler")().schedule(network, tasks).mapping
    seconds = time.perf_counter() - began
    rank = {str(graph.ids[op]): step for step, op in enumerate(topological_order(graph))}
    placed = ([task for task in mapping.get(device, []) if task.name in ops] for device in devices)
    chains = [
        [task.name for task in sorted(own, key=lambda t: (t.start + t.end, rank[t.name]))]
        for own in placed
    ]
    return Point(seconds, float(schedule.timeline(graph, machine, chains).finish.max()))
