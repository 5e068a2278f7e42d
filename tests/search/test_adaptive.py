"""The adaptive search on a noisy target."""

import numpy as np
import pytest

import jaxsched
from experiments.harness import clocks
from jaxsched import Hardware
from jaxsched.cli import summary
from jaxsched.reports import report
from tests import oracles
from tests.helpers import schedule

UNEVEN = Hardware(latency=0.3, speeds=[1, 0.4, 1, 1])


def noisy(graph, truth, seed=0):
    clock = clocks.shared(np.random.default_rng(seed))
    return lambda one: oracles.makespan(graph, one.devices, truth) * next(clock)


@pytest.mark.slow
def test_luck_does_not_unseat_a_model_that_is_right(graph):
    results = [schedule(graph, target=noisy(graph, Hardware(), s), budget=20) for s in range(6)]
    luckiest = [min(r.candidates, key=lambda one: one.measured or np.inf) for r in results]
    worst = 1.01 * schedule(graph).best.makespan
    assert max(r.best.makespan for r in results) <= worst < max(one.makespan for one in luckiest)


@pytest.mark.slow
def test_list_scheduling_is_raced_even_where_it_looks_slow(graph):
    result = schedule(graph, target=noisy(graph, UNEVEN), budget=40)
    plain = schedule(graph, sampler="list").best
    assert plain.devices != result.best.devices
    assert plain.devices in [m.devices for m in result.measurements[-8:]]


@pytest.mark.slow
def test_the_estimate_holds_the_truth_and_survives_a_file(graph, tmp_path):
    before, held = oracles.makespan(graph, schedule(graph).best.devices, UNEVEN), []
    for seed in range(3):
        result = schedule(graph, target=noisy(graph, UNEVEN, seed), budget=40, top_k=1)
        after = oracles.makespan(graph, result.best.devices, UNEVEN)
        (_, low, high), gain = result.estimate.makespan, result.estimate.gain
        held.append(low < after < high and 0 < gain.low < 1 - after / before < gain.high)
    assert sum(held) >= 2  # a 95% interval may miss
    own = [m.measured for m in result.measurements if m.devices == result.best.devices]
    assert result.best.measured == pytest.approx(np.mean(own))
    assert f"{gain.value:.1%}" in summary.lines(result)["gain"]
    assert f"{low:.4g} to {high:.4g}" in report.render(result)
    jaxsched.save_result(result, tmp_path / "result.json")
    assert jaxsched.load_result(tmp_path / "result.json", graph) == result


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 4])
def test_ask_and_tell_race_the_finalists_across_a_resumed_log(graph, tmp_path, count):
    options, target = {"samples": 32, "budget": 24, "log": tmp_path / "log"}, noisy(graph, UNEVEN)
    for leave in (10, 0):
        search = jaxsched.Search(graph, **options)
        while search.remaining > leave:
            for one in search.ask(count):
                search.tell(one, target(one))
    result = search.result()
    *earlier, a, b, c = (str(m.devices) for m in result.measurements)
    assert len(earlier) + 3 == 24
    assert a != b != c
    assert {a, b, c} <= set(earlier)
    assert jaxsched.Search(graph, **options).result() == result


@pytest.mark.parametrize("values", [[1e-300, 1.0], [5.0, 5.0, 6.0], [1e-9, 1e9], [1, 1 + 1e-5]])
def test_a_lone_schedule_with_any_noise_gets_a_finite_estimate(diamond, values):
    search = jaxsched.Search(diamond, 1, sampler="list", budget=12)
    (only,) = search.ask(1)
    for value in values * 3:
        search.tell(only, value)
    assert np.isfinite(search.result().estimate.makespan).all()


@pytest.mark.slow
def test_a_baseline_that_fails_later_is_not_the_best(graph):
    search, target = jaxsched.Search(graph, samples=32, budget=24), noisy(graph, Hardware())
    while batch := search.ask():
        for one in batch:
            search.tell(one, target(one))
    first = search.result().best
    assert first.devices in [schedule(graph, sampler=s).best.devices for s in ("auto", "list")]
    search.tell(first, None)
    assert search.result().best.devices != first.devices
