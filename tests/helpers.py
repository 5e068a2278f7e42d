"""Shorthands that several test files share."""

import contextlib
from typing import NamedTuple

import jax.monitoring
import numpy as np

import jaxsched
from jaxsched.gflownet.padded import padding
from jaxsched.gflownet.padded.tensors import Plan
from jaxsched.pipelines.layers import AMOUNTS, TIMES
from jaxsched.problem.hardware import expand
from jaxsched.solvers import pools
from jaxsched.solvers.interface import Job
from tests import oracles

SLOW_LINKS = jaxsched.Hardware(latency=0.1, bandwidth=1.5)


class Case(NamedTuple):
    job: Job
    chains: list
    plans: Plan
    unit: float


def random_case(graph, machine, seed=0):
    job = Job(graph, expand(machine[1], machine[0]))
    chains = oracles.random_device_lists(graph, machine[0], np.random.default_rng(seed))
    unit = padding.units(graph, job.machine).time
    return Case(job, chains, pools.from_device_lists(job, [chains]), unit)


def schedule(graph, num_devices=None, **options):
    limit = 2 if options.get("sampler") == "cpsat" else None
    return jaxsched.schedule(graph, num_devices, **{"samples": 32, "time_limit": limit, **options})


@contextlib.contextmanager
def no_compilation():
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield
    jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if "/compile/" in event]


def random_layers(count, seed=0):
    rng, rows = np.random.default_rng(seed), []
    for number in range(count):
        times = dict(zip(TIMES, rng.uniform(1, 3, 4).tolist(), strict=True))
        times["backward"] = 0.9 * (times["input_gradient"] + times["weight_gradient"])
        amounts = dict(zip(AMOUNTS[:4], rng.integers(1, 9, 4).tolist(), strict=True))
        rows.append({"name": f"layer {number}", **times, **amounts})
    return rows
