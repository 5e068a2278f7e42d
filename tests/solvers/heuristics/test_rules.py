import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsched
from jaxsched import Graph, Hardware
from jaxsched.gflownet.datasets import constrained, long_graphs, networks
from jaxsched.problem.hardware import expand
from jaxsched.solvers import pools
from jaxsched.solvers.heuristics import heft, list_scheduling, noisy_list
from jaxsched.solvers.interface import Job, Request
from tests import oracles
from tests.helpers import no_compilation, schedule


def test_list_scheduling_never_idles_a_device_while_an_op_could_start(graph):
    chains = schedule(graph, 3, sampler="list").best.devices
    times, dag = oracles.start_times(graph, chains), graph.to_networkx()
    for op, (start, _) in times.items():
        ready = max((times[source][1] for source in dag.pred[op]), default=0)
        for moment in {ready, *(end for _, end in times.values())}:
            if ready <= moment < start - 1e-5:
                assert sum(begin <= moment + 1e-6 < end for begin, end in times.values()) == 3


def test_heft_inserts_into_a_gap():
    # c waits for a on the second device, which leaves room before it for the last op.
    graph = Graph({"a": 2, "b": 3, "c": 2.5, "filler": 1}, [("a", "b"), ("a", "c")])
    assert schedule(graph, 2, sampler="heft").best.devices == [["a", "b"], ["filler", "c"]]


def plain_heft(graph, devices, latency):
    """HEFT by the book, on devices that are all alike."""
    dag, rank, placed = graph.to_networkx(), {}, {}
    runtime, spans = dict(zip(graph.ids, graph.runtimes, strict=True)), [[] for _ in range(devices)]
    for op in reversed(graph.ids):  # they are in topological order
        rank[op] = runtime[op] + max((latency + rank[after] for after in dag[op]), default=0)
    for op in sorted(rank, key=rank.get, reverse=True):
        options = []
        for device, busy in enumerate(spans):
            sent = (placed[source] for source in dag.pred[op])
            ready = max((end + latency * (where != device) for where, end in sent), default=0)
            times = [0, *(time for span in busy for time in span), math.inf]
            for opens, closes in zip(times[::2], times[1::2], strict=True):
                if max(opens, ready) + runtime[op] <= closes:
                    options.append((max(opens, ready), closes == math.inf, device))
        start, _, device = min(options)
        spans[device] = sorted([*spans[device], (start, start + runtime[op])])
        placed[op] = device, start + runtime[op]
    return max(end for _, end in placed.values())


@pytest.mark.parametrize("seed", range(3))
def test_heft_matches_the_book_with_many_gaps_to_search(seed):
    rng = np.random.default_rng(seed)
    chain = long_graphs.nearby_inputs(200, 4, rng)
    graph = Graph(enumerate([*chain.runtimes, *rng.random(40)]), chain.edges.tolist())
    found = schedule(graph, 2, hardware=Hardware(latency=0.3), sampler="heft").best
    assert found.makespan == pytest.approx(plain_heft(graph, 2, 0.3))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "mixed", "pipeline"])
def test_list_scheduling_on_the_host_and_on_the_device_agree(kind):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        graph, hardware = networks.network(30, rng), Hardware(rng.random((3, 3)), 2, [1, 0.7, 1.2])
        if kind == "mixed":
            graph, hardware = constrained.mixed_machine(graph, 3, rng)
        elif kind == "pipeline":
            forward = rng.uniform(1, 2, (3, 3))
            graph = jaxsched.pipeline_graph(*forward, microbatches=3, activation_memory=1)
            hardware = Hardware(latency=0.1, memory=1 + seed % 2)
        job, request = Job(graph, expand(hardware, 3)), Request(1, 0)
        host, device = (m.sample(job, job.nominal, request) for m in (list_scheduling, noisy_list))
        assert pools.identities(job, host.plans) == pools.identities(job, device.plans)
        assert host.makespan == pytest.approx(device.makespan, rel=1e-5)


@given(oracles.graphs(), oracles.machines(), st.sampled_from([list_scheduling, heft]))
def test_a_heuristic_knows_the_makespan_of_its_schedule(graph, machine, method):
    job = Job(graph, expand(machine[1], machine[0]))
    with no_compilation():
        pool = method.sample(job, job.nominal, Request(1, 0))
    true = oracles.makespan(graph, pools.to_schedules(job, pool)[0].devices, machine[1])
    assert pool.makespan[0] * job.units.time == pytest.approx(true, rel=1e-5)
