"""A change to the one cost rule must reach every sampler, the simulator and local search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsched import Graph
from jaxsched.core import cost_rule, padding
from jaxsched.core.layouts.interface import ALL
from jaxsched.problem.graph import named_edges
from jaxsched.problem.hardware import expand
from jaxsched.samplers import pools, refined, simulation
from jaxsched.samplers.interface import Job, Request
from jaxsched.samplers.registry import METHODS
from tests import oracles
from tests.helpers import SLOW_LINKS


@pytest.fixture
def changed_rule(monkeypatch):
    """Ops take twice as long, transfers three times, and op i cannot run on device i % 3."""
    duration, transfer, allowed = cost_rule.duration, cost_rule.transfer, cost_rule.allowed

    def pinned(problem, op=ALL):
        number = jnp.arange(problem.shape[0]) if op is ALL else op
        return allowed(problem, op) & (number[..., None] % 3 != jnp.arange(problem.shape[1]))

    jax.clear_caches()
    monkeypatch.setattr(cost_rule, "duration", lambda *a, **k: 2 * duration(*a, **k))
    monkeypatch.setattr(cost_rule, "transfer", lambda *a, **k: 3 * transfer(*a, **k))
    monkeypatch.setattr(cost_rule, "allowed", pinned)
    yield
    jax.clear_caches()


def test_every_caller_follows_the_rule(graph, changed_rule):
    job = Job(graph, expand(SLOW_LINKS, 3))
    slower = Graph(zip(graph.ids, 2 * graph.runtimes, strict=True), named_edges(graph))
    links = type(SLOW_LINKS)(3 * SLOW_LINKS.latency, SLOW_LINKS.bandwidth / 3)
    found = [
        METHODS[name].sample(job, job.nominal, Request(8, 0))
        for name in ("gflownet", "random_list", "heft")
    ]
    improved = refined.refine(job, job.nominal, found[1], rounds=4, seed=0)
    assert improved.makespan.mean() < found[1].makespan.mean()
    for pool in (*found, improved):
        order, device = (part[:, : graph.num_ops] for part in pool.plans)
        assert (order % 3 != device).all()
        true = [oracles.makespan(slower, s.devices, links) for s in pools.to_schedules(job, pool)]
        true = np.array(true) / padding.units(graph, job.machine).time
        np.testing.assert_allclose(pool.makespan, true, rtol=1e-5)
        simulated = simulation.cross_makespans(job, pool.plans, job.nominal)
        np.testing.assert_allclose(simulated[:, 0], true, rtol=1e-5)
