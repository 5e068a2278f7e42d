"""Random problems with runtimes by device and memory limits."""

import dataclasses
import itertools

import numpy as np
from numpy.random import Generator

from jaxsched.gflownet.datasets import variation
from jaxsched.pipelines import stages as pipelines
from jaxsched.problem.graph import Graph, named_edges
from jaxsched.problem.hardware import Hardware

Drawn = tuple[Graph, Hardware]
# Of shops whose jobs have an op for each device. Short jobs leave one busiest device to decide.
_SQUARE_SHARE = 0.7


def shop(num_ops: int, num_devices: int, rng: Generator) -> Drawn:
    """Returns jobs that are chains of ops, each of which can run on one device or a few."""
    jobs_per_device = variation.log_uniform(0.8, 3, rng)
    if rng.random() < _SQUARE_SHARE:
        num_devices = int(np.clip(round(np.sqrt(num_ops / jobs_per_device)), 1, num_devices))
        jobs = num_ops // num_devices
    else:
        jobs = int(np.clip(num_devices * jobs_per_device, 2, max(num_ops // 3, 2)))
    length, choices = max(num_ops // jobs, 1), rng.choice([1, 1, 1, 1.2, 2, num_devices / 2])
    longest, is_uniform = rng.choice([7, 20, 100]), rng.random() < 0.5
    popularity = rng.dirichlet(np.full(num_devices, rng.choice([2, 100])))
    runtimes = {}
    edges: list[tuple[int, int]] = []
    for job in range(jobs):
        # In a classic job shop each job visits each device once.
        route = np.resize(rng.permutation(num_devices), length)
        if not is_uniform and choices > 1:
            route = rng.choice(num_devices, length, p=popularity)
        ops = range(job * length, (job + 1) * length)
        for op, first in zip(ops, route, strict=True):
            others = rng.choice(num_devices, rng.poisson(max(choices - 1, 0)), p=popularity)
            times = rng.integers(1, longest, 1 + len(others))
            times = np.full_like(times, times[0]) if is_uniform else times
            runtimes[op] = dict(zip([first, *others], times.tolist(), strict=True))
        edges += itertools.pairwise(ops)
    return Graph(runtimes, edges), Hardware(speeds=np.ones(num_devices))


def pipeline(num_ops: int, num_devices: int, rng: Generator) -> Drawn:
    """Returns a pipeline whose limit holds from half to twice the microbatches that 1F1B needs."""
    placement = str(rng.choice(pipelines.PLACEMENTS, p=[0.6, 0.15, 0.25]))
    laps = 1 if placement == "single" else 2
    devices = int(np.clip(np.sqrt(num_ops / (4.5 * laps)), 1, num_devices))
    stages = laps * devices
    forward = rng.lognormal(0, rng.choice([0, 0.1, 0.25]), stages)
    graph = pipelines.pipeline_graph(
        forward,
        forward * rng.uniform(0.9, 1.3),
        forward * rng.uniform(0.5, 1.1),
        microbatches=max(num_ops // (3 * stages), 1),
        placement=placement,
        num_devices=devices,
        activation_memory=100,
        retained_memory=rng.integers(30, 101),
    )
    held = max(laps, round(stages * rng.choice([1, variation.log_uniform(0.5, 2, rng)])))
    latency = variation.log_uniform(0.005, 0.2, rng)
    return graph, Hardware(latency, speeds=np.ones(devices), memory=100 * held)


def mixed_machine(graph: Graph, num_devices: int, rng: Generator) -> Drawn:
    """Gives `graph` two kinds of device, or weights that one device cannot hold, or both."""
    hardware, trait = variation.random_hardware(graph, num_devices, rng), rng.integers(3)
    runtimes, memory = dict(zip(graph.ids, graph.runtimes.tolist(), strict=True)), None
    if trait != 0 and num_devices > 1:
        fast, slowdown = rng.integers(1, num_devices), variation.log_uniform(1, 10, rng)
        kinds = ("fast",) * fast + ("slow",) * (num_devices - fast)
        hardware, pinned = dataclasses.replace(hardware, kinds=kinds), rng.uniform(0, 0.3)
        for op, time in runtimes.items():
            both = {"fast": time, "slow": time * slowdown * rng.lognormal(0, 0.7)}
            only = str(rng.choice(kinds))
            runtimes[op] = {only: time} if rng.random() < pinned else both
    if trait != 1:
        amounts = rng.lognormal(0, 1, graph.num_ops) * (rng.random(graph.num_ops) < 0.5)
        limit = amounts.sum() / num_devices * rng.uniform(1.15, 1.8) + amounts.max()
        memory = dict(zip(graph.ids, amounts, strict=True))
        hardware = dataclasses.replace(hardware, memory=limit)
    return Graph(runtimes, named_edges(graph), memory=memory), hardware
