"""The paper's list scheduler, which gives each op to "a free device" and prefers none.

`list` breaks ties towards the first device. That keeps chains of ops together, which costs nothing
on the proxy and is worth much on a target with transfers.
"""

import dataclasses

import numpy as np

import jaxsched
from jaxsched import Graph, Hardware, Schedule
from jaxsched.problem import schedule
from jaxsched.problem.graph import OpId
from jaxsched.problem.hardware import expand


def sample(graph: Graph, num_devices: int, samples: int, seed: int) -> list[Schedule]:
    """Returns list schedules on the proxy that differ only in which free device took each op."""
    listed = jaxsched.schedule(graph, num_devices, sampler="list").best
    times = schedule.timeline(graph, expand(Hardware(), num_devices), listed.devices)
    order, _ = schedule.linearise(graph, listed.devices)
    order = order[np.lexsort((times.finish[order], times.start[order]))]
    rng, found = np.random.default_rng(seed), []
    for _ in range(samples):
        clock = np.zeros(num_devices)
        devices: list[list[OpId]] = [[] for _ in range(num_devices)]
        for op in order:
            device = rng.choice(np.flatnonzero(clock <= times.start[op]))
            clock[device] = times.finish[op]
            devices[device].append(graph.ids[op])
        found.append(dataclasses.replace(listed, devices=devices))
    return found
