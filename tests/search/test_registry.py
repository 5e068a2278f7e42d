import jax.monitoring
import numpy as np
import pytest
from hypothesis import given

import jaxsched
from jaxsched import Graph, Hardware
from jaxsched.gflownet.datasets.families import random_graph
from jaxsched.problem.graph import named_edges
from tests import oracles
from tests.helpers import SLOW_LINKS, no_compilation, schedule

CHEAP = ["auto", "gflownet", "list", "random_list", "heft"]


ODD_GRAPHS = [
    Graph({"only": 2}),
    Graph({"a": 0, "b": 0, "c": 0}, [("c", "b", 5), ("b", "a", 0)]),
    Graph({"a": 1, "b": 2, 3: 3}),
    Graph({"ns": 1e-9, "day": 86400 * 3, "x": 1e-9, "y": 0}, [("ns", "day", 2**40), ("x", "y", 1)]),
]


@given(oracles.graphs(), oracles.machines())
def test_results_are_valid_and_auto_is_never_worse_than_the_heuristics(layout, graph, machine):
    found = {
        name: schedule(graph, machine[0], hardware=machine[1], sampler=name, top_k=3)
        for name in CHEAP
    }
    for result in found.values():
        oracles.check_result(result, graph, machine[1])
    assert found["auto"].best.makespan <= min(
        found[name].best.makespan for name in ("list", "heft")
    )


@pytest.mark.parametrize("sampler", [*CHEAP, "brkga", "cpsat"])
def test_odd_graphs_work(sampler, layout):
    for graph in ODD_GRAPHS:
        for hardware in (Hardware(), SLOW_LINKS):
            oracles.check_result(
                schedule(graph, sampler=sampler, hardware=hardware), graph, hardware
            )


@pytest.mark.parametrize("sampler", ["gflownet", "random_list", "brkga", "auto"])
def test_a_seed_decides_the_result(graph, sampler):
    first, again, other = (schedule(graph, sampler=sampler, seed=s).to_dict() for s in (1, 1, 2))
    assert first == again != other
    assert sampler == "auto" or {c["source"] for c in first["candidates"]} == {sampler}


@pytest.mark.parametrize("sampler", CHEAP)
@pytest.mark.parametrize("factor", [1e-9, 86400.0])
def test_the_unit_of_time_changes_no_decision(graph, sampler, factor):
    scaled = Graph(zip(graph.ids, graph.runtimes * factor, strict=True), named_edges(graph))
    hardware = Hardware(latency=0.1 * factor, bandwidth=1.5 / factor)
    before = schedule(graph, sampler=sampler, hardware=SLOW_LINKS, top_k=10)
    after = schedule(scaled, sampler=sampler, hardware=hardware, top_k=10)
    assert sorted(c.devices for c in after.candidates) == sorted(
        c.devices for c in before.candidates
    )
    assert after.best.devices == before.best.devices


def test_a_caller_may_use_float64(graph):
    expected = schedule(graph).to_dict()
    with jax.enable_x64(True):
        assert schedule(graph).to_dict() == expected


def test_one_set_of_weights_serves_64_devices(graph):
    result = schedule(graph, 64, sampler="gflownet", top_k=3)
    oracles.check_result(result, graph)
    assert result.best.makespan == pytest.approx(result.lower_bound)


@pytest.mark.slow
def test_new_graphs_hardware_and_temperatures_need_no_compilation(graph):
    schedule(graph)
    jaxsched.sweep([graph, graph], [0.1, 0.2], samples=16)
    rng = np.random.default_rng(0)
    others = [random_graph("dense", 31, rng), random_graph("tree", 9, rng)]
    with no_compilation():
        for other in others:
            schedule(other, 3, hardware=SLOW_LINKS, temperature=0.07, seed=9)
        sweep = jaxsched.sweep(others, [1e-4, 1.0], samples=16)
    cold, hot = sweep.rows[:2]
    assert sweep.speedups.shape == (2, 2, 16)
    assert cold["mean"] > hot["mean"]
    assert cold["d_inv"] < hot["d_inv"]
    for speedups, other in zip(sweep.speedups, others, strict=True):
        bound = other.total_runtime / schedule(other).lower_bound
        assert 0.9 * bound < speedups.max() <= bound * (1 + 1e-5)


@pytest.mark.parametrize("any_layout", ["dense", "indexed"], indirect=True)
@pytest.mark.parametrize("sampler", ["auto", "gflownet", "random_list"])  # the rest use none
def test_all_layouts_find_the_same_schedules(graph, sampler, any_layout, monkeypatch):
    found = schedule(graph, 3, hardware=SLOW_LINKS, sampler=sampler)
    monkeypatch.setenv("JAXSCHED_LAYOUT", "sparse")
    assert found == schedule(graph, 3, hardware=SLOW_LINKS, sampler=sampler)
