import dataclasses

import jax.monitoring
import numpy as np
import pytest

import jaxsched
from jaxsched import Graph, Hardware
from jaxsched.gflownet.datasets import long_graphs, networks
from jaxsched.problem.constraints import DEAD_END
from jaxsched.problem.graph import named_edges
from jaxsched.problem.hardware import expand
from jaxsched.solvers import drawing, gflownet, pools
from jaxsched.solvers.bands import cutting
from jaxsched.solvers.heuristics import list_scheduling
from jaxsched.solvers.interface import Job, Request
from tests import oracles
from tests.helpers import SLOW_LINKS, schedule


def draw(job, resampled=False):
    assert drawing.is_banded(job.policy, job)
    return gflownet.sampling(job.policy, job, job.nominal, Request(32, 0), resampled).run()


def far_reaching(num_ops):
    """Edges span the whole graph, and the last op has more inputs than one list of edges holds."""
    step = networks.training_step(num_ops - 1, np.random.default_rng(0))
    edges = [*named_edges(step), *((op, "last", 0.5) for op in step.ids)]
    return Graph([*zip(step.ids, step.runtimes, strict=True), ("last", 1)], edges)


def check_makespans(job, pool, hardware):
    for found, makespan in zip(pools.to_schedules(job, pool), pool.makespan, strict=True):
        assert oracles.fits(job.graph, found.devices, hardware) == (makespan < DEAD_END)
        if makespan < DEAD_END:
            true = oracles.makespan(job.graph, found.devices, hardware)
            assert makespan * job.units.time == pytest.approx(true, rel=1e-5)


def test_hot_samples_are_valid_and_stray_as_far_as_the_band_allows():
    job = Job(far_reaching(301), expand(SLOW_LINKS, 3), temperature=1e3)
    pool = draw(job)
    check_makespans(job, pool, SLOW_LINKS)
    assert len(pools.distinct(job, pool).source) == 32

    loose = Job(Graph(dict.fromkeys(range(400), 1)), expand(SLOW_LINKS, 3), temperature=1e3)
    position = np.argsort(list_scheduling.nominal(loose).plans.order[0])
    late = np.arange(64, 240) - position[draw(loose).plans.order[:, 64:240]]  # away from the ends
    assert late.max() == cutting.MOST_BEHIND
    assert cutting.MOST_BEHIND - cutting.OPS < late.min() < -cutting.MOST_BEHIND


@pytest.mark.slow
def test_resampling_keeps_each_samples_own_past_under_every_constraint(monkeypatch):
    plain = far_reaching(301)
    times = zip(plain.ids, plain.runtimes, np.random.default_rng(1).uniform(1, 3, 301), strict=True)
    runtimes = {op: {"a": time, "b": time * factor} for op, time, factor in times}
    graph = Graph(runtimes, named_edges(plain), memory=dict.fromkeys(plain.ids, 1))
    hardware = dataclasses.replace(SLOW_LINKS, kinds=("a", "b", "b"), memory=110, overhead=0.1)
    found = []
    for layout in ("sparse", "dense"):
        monkeypatch.setenv("JAXSCHED_LAYOUT", layout)
        job = Job(graph, expand(hardware, 3))
        found.append(pool := draw(job, resampled=True))
        check_makespans(job, pool, hardware)
        assert pool.makespan.max() < DEAD_END
        assert len({bytes(row[:100]) for row in pool.plans.device}) < 8  # they share ancestors
    assert found[0].makespan.min() == pytest.approx(found[1].makespan.min(), rel=0.05)


@pytest.mark.slow
def test_graphs_of_any_size_share_the_rollouts_kernel(monkeypatch):
    monkeypatch.setattr("jaxsched.runtime.kernels._folder", None)  # a stored trace has no name

    def listen(event, _, fun_name="", **__):
        names.update([fun_name] * ("backend_compile" in event))

    rng, names = np.random.default_rng(0), set()
    draw(Job(long_graphs.nearby_inputs(300, 10, rng), expand(Hardware(), 4)))
    jax.monitoring.register_event_duration_secs_listener(listen)
    graph = long_graphs.nearby_inputs(2100, 20, rng)
    best = schedule(graph, sampler="gflownet", top_k=1).best
    jax.monitoring.unregister_event_duration_listener(listen)
    assert names == {f"jit({name})" for name in ("start", "receive", "record", "conclude")}
    assert best.makespan < 1.02 * schedule(graph, sampler="list").best.makespan


def test_a_sweep_takes_large_graphs_beside_small_ones(graph):
    large = far_reaching(301)
    sweep = jaxsched.sweep([large, graph], 1e-4, samples=32, hardware=SLOW_LINKS, num_devices=3)
    job = Job(large, expand(SLOW_LINKS, 3), temperature=1e-4)
    speedups = [found.speedup for found in pools.to_schedules(job, draw(job))]
    assert sweep.speedups[0, 0] == pytest.approx(speedups, rel=1e-5)
    assert [row["graph"] for row in sweep.rows] == [0, 1]
    assert ["zeta_spread" in row for row in sweep.rows] == [False, True]
