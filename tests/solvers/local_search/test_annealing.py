import numpy as np
import pytest
from hypothesis import given

from jaxsched import Graph, Hardware
from jaxsched.gflownet.datasets import constrained, networks
from jaxsched.gflownet.padded import padding
from jaxsched.problem.hardware import expand
from jaxsched.runtime import sharding
from jaxsched.solvers import pools
from jaxsched.solvers.heuristics import cautious
from jaxsched.solvers.interface import Job, Pool, Request
from jaxsched.solvers.local_search import effort
from tests import oracles
from tests.helpers import SLOW_LINKS, random_case, schedule


@given(oracles.graphs(), oracles.machines())
def test_refinement_is_valid_and_never_worse(graph, machine):
    job, chains, plans, unit = random_case(graph, machine)
    pool = effort.refine(job, job.nominal, Pool.of("", plans, np.zeros(1)), passes=2, seed=0)
    after = oracles.makespan(graph, pools.to_schedules(job, pool)[0].devices, machine[1])
    assert after == pytest.approx(pool.makespan[0] * unit, rel=1e-5)
    assert after <= oracles.makespan(graph, chains, machine[1]) * (1 + 1e-5)


def test_a_toll_pulls_ops_together():
    pairs = Graph(dict.fromkeys(range(8), 1), [(op, op + 4, 1) for op in range(4)])
    job = Job(pairs, expand(Hardware(), 4))
    split = Pool.of(
        "", pools.from_device_lists(job, [[[0, 5], [1, 6], [2, 7], [3, 4]]]), np.zeros(1)
    )
    pool = effort.refine(job, job.nominal, split, 40, 0, tolls=np.array([[0.5, 0.0]]))
    assert sorted(pools.to_schedules(job, pool)[0].devices) == [[0, 4], [1, 5], [2, 6], [3, 7]]


@pytest.fixture(scope="module")
def long_job():
    """Several windows long, with every constraint."""
    rng = np.random.default_rng(3)
    graph, hardware = constrained.mixed_machine(networks.training_step(120, rng), 3, rng)
    assert hardware.kinds and hardware.memory
    return Job(graph, expand(hardware, 3)), hardware


def test_a_long_plan_gets_better_and_keeps_to_its_constraints(long_job):
    job = long_job[0]
    start = cautious.sample(job, job.nominal, Request(1, 0))
    pool = effort.refine(job, job.nominal, start, 4, 0, tolls=np.array([[0.01, 0.0]]))
    graph, chains = job.graph, pools.to_schedules(job, pool)[0].devices
    device = {op: number for number, chain in enumerate(chains) for op in chain}
    cuts = sum(device[a] != device[b] for a, b in graph.to_networkx().edges)
    true = oracles.makespan(graph, chains, long_job[1]) / padding.units(graph, job.machine).time
    assert pool.makespan[0] == pytest.approx(true + 0.01 * cuts, rel=1e-5)
    assert pool.makespan[0] < 0.9 * start.makespan[0]
    assert oracles.fits(graph, chains, long_job[1])


def test_it_needs_no_cpu_among_jaxs_devices(graph, monkeypatch):
    monkeypatch.setattr(sharding, "host_mesh", lambda: None)
    assert schedule(graph, hardware=SLOW_LINKS).best.source == "refined"


def test_it_repairs_a_plan_that_does_not_fit():
    graph = Graph({op: {0: 1, 1: 9} for op in "abcd"}, memory={"a": 1, "b": 1, "c": 2, "d": 2})
    job = Job(graph, expand(Hardware(memory=3), 2))
    crowded = Pool.of("", pools.from_device_lists(job, [[list("abcd"), []]]), np.zeros(1))
    pool = effort.refine(job, job.nominal, crowded, 4, 0)
    assert oracles.peaks(graph, pools.to_schedules(job, pool)[0].devices) == [3, 3]


def test_weights_that_nearly_fill_the_limit_do_not_hide_the_room_that_is_left():
    rng = np.random.default_rng(0)
    ops = {op: rng.uniform(1, 3) for op in range(20)}
    small = {op: 20_000 + int(rng.integers(9000)) for op in ops}
    room, found = int(0.52 * sum(small.values())), []
    for weights in (0, 80e9 - room):
        held = {"w0": weights, "w1": weights}
        graph = Graph({"w0": {0: 0}, "w1": {1: 0}} | ops, memory=small | held)
        job = Job(graph, expand(Hardware(speeds=[1, 0.3], memory=weights + room), 2))
        slow_first = sorted(ops, key=ops.get)
        start = pools.from_device_lists(job, [[["w0", *slow_first[:10]], ["w1", *slow_first[10:]]]])
        pool = effort.refine(job, job.nominal, Pool.of("", start, np.zeros(1)), 20, 0)
        found.append(pools.to_schedules(job, pool)[0])
        assert max(oracles.peaks(graph, found[-1].devices)) <= weights + room
    assert found[1].makespan == pytest.approx(found[0].makespan, rel=0.02)
    assert found[1].makespan < 0.8 * sum(sorted(ops.values())[10:]) / 0.3
