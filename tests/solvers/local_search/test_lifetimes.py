import dataclasses
import json
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings

import jaxsched
from jaxsched import Graph, Hardware, InputError
from jaxsched.search import registry
from jaxsched.solvers.heuristics import depth_first
from tests import oracles
from tests.helpers import random_layers, schedule


def branches(count):
    """Each makes a large tensor and reduces it. By urgency, all the large ones come first."""
    ops = {f"{step}{n}": 1 for n in range(count) for step in ("make", "reduce")}
    edges = [(f"make{n}", f"reduce{n}", 10) for n in range(count)]
    return Graph(ops, edges, output_size={f"reduce{n}": 1 for n in range(count)})


WIDE, TIGHT = branches(8), Hardware(bandwidth=5, memory=15, lifetimes=True)


def own_sampler(graph, hardware, samples, seed):
    return [[sorted(graph.ids), []]]


@pytest.mark.parametrize(
    "sampler",
    [
        *("auto", "list", "heft", "gflownet", own_sampler),
        *(
            pytest.param(n, marks=pytest.mark.slow)
            for n in ("random_list", "brkga", "ppo", "cpsat")
        ),
    ],
)
def test_whatever_the_sampler_the_result_fits(sampler):
    assert callable(sampler) or sampler in registry.METHODS
    result = schedule(WIDE, 2, hardware=TIGHT, sampler=sampler)
    oracles.check_result(result, WIDE, TIGHT)
    assert result.peak_memory == oracles.live_peaks(WIDE, result.best.devices, TIGHT)
    assert sampler != "list" or result.best.source == "repaired"
    assert sampler != "auto" or result.best.makespan == 8


@settings(max_examples=10)
@given(oracles.with_outputs(max_ops=5))
def test_at_the_least_memory_that_will_do_it_finds_the_optimum(graph):
    hardware = Hardware(bandwidth=2, lifetimes=True)
    peaks = (
        oracles.live_peaks(graph, chains, hardware) for chains in oracles.all_schedules(graph, 2)
    )
    hardware = dataclasses.replace(hardware, memory=min(map(max, peaks)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the memory limit has no effect")
        result = schedule(graph, 2, hardware=hardware, samples=64)
    oracles.check_result(result, graph, hardware)
    assert result.best.makespan == pytest.approx(oracles.optimum(graph, 2, hardware))


@pytest.mark.parametrize(("sampler", "limit"), [("auto", 0), ("auto", 13), ("list", 5)])
def test_if_nothing_fits_it_names_the_least_memory_that_does(sampler, limit):
    with pytest.raises(InputError, match="least peak that it reached was 14 of memory"):
        schedule(WIDE, 2, hardware=dataclasses.replace(TIGHT, memory=limit), sampler=sampler)


def test_without_a_limit_auto_prefers_less_memory_at_the_same_speed(graph):
    blind, seeing = Hardware(bandwidth=5), Hardware(bandwidth=5, lifetimes=True)
    for one in (WIDE, graph):
        usual, lean = (schedule(one, 2, hardware=hardware) for hardware in (blind, seeing))
        assert lean.best.makespan <= usual.best.makespan * (1 + 1e-9)
        assert max(lean.peak_memory) < max(oracles.live_peaks(one, usual.best.devices, seeing))
        oracles.check_result(lean, one, seeing)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"hedge": True}, {"budget": 12}, {"time_limit": 0.5}])
def test_every_kind_of_search_keeps_to_the_limit(options):
    target = jaxsched.SimulatedTarget(WIDE, "latency_limited") if "budget" in options else None
    result = schedule(WIDE, 2, hardware=TIGHT, target=target, **options)
    oracles.check_result(result, WIDE, TIGHT)
    assert len(result.measurements) == options.get("budget", 0)
    assert all(oracles.fits(WIDE, one.devices, TIGHT) for one in result.measurements)


def test_a_sweep_counts_what_does_not_fit():
    hardware = dataclasses.replace(TIGHT, memory=32)
    swept = jaxsched.sweep(WIDE, [1.0], num_devices=2, hardware=hardware, samples=32)
    assert 0 < swept.rows[0]["dead_ends"] == np.sum(swept.speedups == 0) < 32


def test_depth_first_finishes_a_branch_before_the_next():
    arcs = np.array([(0, 3), (1, 2), (2, 4), (3, 4), (1, 5)])
    order = depth_first.post_order(arcs, 6)
    assert order[:2] == [1, 5] and order[-1] == 4
    assert order.index(3) == order.index(0) + 1


def test_stated_outputs_count_unless_they_are_left_out():
    counted = schedule(WIDE, 2, hardware=Hardware(bandwidth=5, memory=15), sampler="list")
    oracles.check_result(counted, WIDE, TIGHT)
    assert schedule(WIDE, 1, sampler="list").peak_memory[0] > 80
    assert schedule(WIDE, 1, sampler="list", hardware=Hardware(lifetimes=False)).peak_memory == [0]


def test_weights_are_held_from_the_start():
    graph = Graph(dict.fromkeys("abc", 1), [("a", "b", 90), ("b", "c", 1)], memory={"c": 90})
    assert schedule(graph, 1, sampler="list", hardware=Hardware(lifetimes=True)).peak_memory == [
        181
    ]


@settings(max_examples=15)
@given(oracles.with_outputs(max_ops=5))
@pytest.mark.filterwarnings("ignore:the memory limit has no effect")
def test_the_tightest_limit_that_any_schedule_meets_is_never_refused(graph):
    hardware = Hardware(bandwidth=2, lifetimes=True)
    least = min(
        max(oracles.live_peaks(graph, c, hardware)) for c in oracles.all_schedules(graph, 2)
    )
    hardware = dataclasses.replace(hardware, memory=least)
    result = schedule(graph, 2, hardware=hardware, sampler="list", time_limit=1e-9)
    oracles.check_result(result, graph, hardware)


def test_a_short_limit_still_finds_what_plainly_fits_and_a_hopeless_one_is_refused_unsearched():
    graph = branches(300)
    assert (
        max(schedule(graph, 2, hardware=Hardware(memory=310), time_limit=1e-6).peak_memory) <= 310
    )
    with pytest.raises(InputError, match="fits on no device: it needs at least 10"):
        schedule(graph, 2, hardware=Hardware(memory=9))


def test_what_cannot_see_lifetimes_refuses_them():
    with pytest.raises(InputError, match="train it without them"):
        jaxsched.TrainConfig(hardware=TIGHT)
    with pytest.raises(InputError, match="states its own activations"):
        jaxsched.plan_pipeline(random_layers(4), num_devices=2, microbatches=2, hardware=TIGHT)


def test_the_chart_the_trace_and_the_report_show_memory_over_time(tmp_path):
    graph = Graph({"<a>": 1, "b": 2, "c": 1}, [("<a>", "b", 4), ("b", "c", 2)], memory={"b": 7})
    result = schedule(graph, 1, hardware=Hardware(memory=20, lifetimes=True), sampler="list")
    expected = [(0, 7), (0, 11), (1, 13), (3, 9), (4, 9)]
    curve, limit = jaxsched.plot_gantt(result).axes[1].lines
    assert list(map(tuple, curve.get_xydata())) == expected and limit.get_ydata()[0] == 20
    for name in ("a.trace.json", "a.html"):
        jaxsched.save_result(result, tmp_path / name)
    events = json.loads((tmp_path / "a.trace.json").read_text())["traceEvents"]
    assert [(e["ts"] / 1e6, e["args"]["held"]) for e in events if e["ph"] == "C"] == expected
    page = (tmp_path / "a.html").read_text()
    assert "Device 0 peaks at 13, during b<" in page
    assert re.findall(r"<tr><td>([^<]*)</td><td>(\d+)</td></tr>", page) == [
        ("the ops&#x27; own memory", "7"),
        ("the output of &lt;a&gt;", "4"),
        ("the output of b", "2"),
    ]
