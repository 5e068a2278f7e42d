import contextlib

import jax.monitoring
import numpy as np
import pytest
from hypothesis import given

import jaxsched
from jaxsched import Graph, Hardware, InputError
from jaxsched.datasets.families import random_graph
from jaxsched.problem.graph import named_edges
from jaxsched.samplers import ppo
from jaxsched.training import weights
from tests import oracles

CHEAP = ["auto", "gflownet", "list", "random_list", "heft"]
SLOW_LINKS = Hardware(latency=0.1, bandwidth=1.5)
ODD_GRAPHS = [
    Graph({"only": 2}),
    Graph({"a": 0, "b": 0, "c": 0}, [("c", "b", 5), ("b", "a", 0)]),
    Graph({"a": 1, "b": 2, 3: 3}),
    Graph({"ns": 1e-9, "day": 86400 * 3, "x": 1e-9, "y": 0}, [("ns", "day", 2**40), ("x", "y", 1)]),
]


def schedule(graph, num_devices=None, **options):
    return jaxsched.schedule(graph, num_devices, **{"samples": 32, "time_limit": 2, **options})


@contextlib.contextmanager
def no_compilation():
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield
    jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if "/compile/" in event]


@given(oracles.graphs(), oracles.machines())
def test_results_are_valid_and_auto_is_never_worse_than_the_heuristics(graph, machine):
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
def test_odd_graphs_work(sampler):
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


@pytest.mark.parametrize(
    "hardware", [Hardware(), SLOW_LINKS, Hardware(latency=[[0, 0.1], [0.7, 0]], speeds=[1, 0.6])]
)
def test_cpsat_and_auto_find_the_brute_force_optimum(hardware):
    for seed in range(3):
        graph = random_graph("series_parallel", 6, np.random.default_rng(seed))
        best = oracles.optimum(graph, 2, hardware)
        exact = schedule(graph, 2, hardware=hardware, sampler="cpsat", time_limit=60)
        assert exact.best.makespan == pytest.approx(best, rel=1e-4)
        assert best * (1 - 1e-4) <= exact.lower_bound <= best * (1 + 1e-12)
        assert schedule(graph, 2, hardware=hardware, samples=1000).best.makespan == pytest.approx(
            best
        )


def test_brkga_improves_with_generations(graph):
    early, late = (
        schedule(graph, sampler="brkga", samples=n, hardware=SLOW_LINKS) for n in (1, 500)
    )
    assert late.candidates[50].makespan < early.candidates[50].makespan


def test_ppo_trains_on_the_spot_or_reads_a_checkpoint(graph, monkeypatch):
    monkeypatch.setattr(ppo, "_STEPS", 2)
    monkeypatch.setattr(ppo, "_TRAJECTORIES", 8)
    for checkpoint in (None, weights.SHIPPED):
        result = schedule(graph, sampler="ppo", checkpoint=checkpoint)
        oracles.check_result(result, graph)
        assert {candidate.source for candidate in result.candidates} == {"ppo"}


def test_one_set_of_weights_serves_64_devices(graph):
    result = schedule(graph, 64, sampler="gflownet", top_k=3)
    oracles.check_result(result, graph)
    assert result.best.makespan == pytest.approx(result.lower_bound)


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


@pytest.mark.parametrize(
    "options",
    [
        {"num_devices": 0},
        {"num_devices": 65},
        {"num_devices": 3, "hardware": Hardware(speeds=[1, 1])},
        {"samples": 10**7},
        {"samples": 2.5},
        {"top_k": 0},
        {"temperature": 0},
        {"seed": -1},
        {"sampler": "best"},
        {"search": "blind"},
        {"budget": -1},
        {"target": "echo"},
        {"checkpoint": "absent.npz"},
    ],
)
def test_bad_arguments_are_named(graph, options):
    with pytest.raises(InputError, match=next(iter(options))):
        jaxsched.schedule(graph, **options)


def test_too_many_samples_of_a_large_graph_are_refused():
    with pytest.raises(InputError, match="past the limit"):
        jaxsched.schedule(Graph(dict.fromkeys(range(1000), 1)), samples=200_000)
