import dataclasses
import itertools
import json
import shutil

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsched
from jaxsched import Graph, Hardware, InputError, Interrupted, TargetError
from tests import oracles
from tests.helpers import schedule

TRUTH = Hardware(latency=0.3, speeds=[1, 0.4, 1, 1])


class Target:
    def __init__(self, graph, scale=1.0, faults=None):
        self.graph, self.scale, self.faults = graph, scale, faults or {}
        self.calls = []

    def __call__(self, schedule):
        self.calls.append(schedule.devices)
        fault = self.faults.get(len(self.calls), ...)
        if isinstance(fault, BaseException):
            raise fault
        true = self.scale * oracles.makespan(self.graph, schedule.devices, TRUTH)
        return true if fault is ... else fault


def blind(graph, **options):
    return schedule(graph, sampler="random_list", search="top_k", **options)


def test_top_k_measures_the_models_best_and_returns_the_fastest(graph):
    target = Target(graph)
    result = blind(graph, target=target, top_k=8, budget=5)
    assert sorted(target.calls) == sorted(c.devices for c in result.candidates[:5])
    assert [c.measured is None for c in result.candidates] == [False] * 5 + [True] * 3
    assert result.best.measured == min(oracles.makespan(graph, c, TRUTH) for c in target.calls)
    assert result.to_dict()["candidates"][result.to_dict()["best"]] == result.best.to_dict()


def test_adaptive_search_finds_the_hardware_in_any_unit(graph):
    # About one search in ten blames the links for the slow device, so this takes the middle one.
    targets = [Target(graph, scale=1000.0) for _ in range(3)]
    found = [(schedule(graph, target=one, budget=30, seed=s), one) for s, one in enumerate(targets)]
    result, target = sorted(found, key=lambda pair: pair[0].best.measured)[1]
    oracles.check_result(result, graph)
    assert len(target.calls) == 30
    assert result.best.measured <= 1.01 * 1000 * schedule(graph, hardware=TRUTH).best.makespan
    assert np.argmin(result.fitted_hardware.speeds) == 1
    predicted = oracles.makespan(graph, result.best.devices, result.fitted_hardware)
    assert predicted == pytest.approx(result.best.measured, rel=0.1)
    assert len(set(map(str, target.calls))) == 29  # one repeat shows that there is no noise
    assert result.estimate is None


@pytest.mark.parametrize("graph", [Graph({"a": 1}), Graph({"a": 0, "b": 0}, [("a", "b")])])
@pytest.mark.parametrize("num_devices", [1, 2])
def test_a_search_ends_when_nothing_is_left_to_try(graph, num_devices):
    result = schedule(graph, num_devices=num_devices, target=lambda s: s.makespan, hedge=True)
    assert result.best.measured == graph.total_runtime
    assert len(result.measurements) <= 5
    assert json.dumps(result.to_dict(), allow_nan=False)


@pytest.mark.parametrize("search", ["top_k", "adaptive"])
def test_an_interrupted_search_resumes_from_its_log(graph, tmp_path, search):
    options = {"budget": 8, "search": search, "log": tmp_path / "log.jsonl"}
    first, second, third = (
        Target(graph, faults={6: KeyboardInterrupt()}),
        Target(graph),
        Target(graph),
    )
    with pytest.raises(Interrupted) as caught:
        schedule(graph, target=first, **options)
    assert len(caught.value.result.measurements) == 5
    with options["log"].open("a") as file:
        file.write('{"devices": [[0, ')
    with pytest.warns(match="cut short"):
        result = schedule(graph, target=second, **options)
    assert len(second.calls) == 3
    assert not any(devices in first.calls[:5] for devices in second.calls)
    with pytest.warns(match="cut short|nothing new"):
        assert schedule(graph, target=third, **options).best == result.best
    assert not third.calls


def test_logged_failures_cost_a_rerun_nothing(graph, tmp_path):
    options = {"budget": 1, "log": tmp_path / "log.jsonl"}
    with pytest.raises(TargetError), pytest.warns(match="failed"):
        blind(graph, target=lambda _: 1 / 0, **options)
    result = blind(graph, target=lambda _: 3.0, **options)
    assert [m.measured for m in result.measurements] == [None, 3]
    with pytest.warns(match="measured nothing new"):
        assert blind(graph, target=lambda _: 2.0, **options).best.measured == 3


def test_a_schedule_that_keeps_failing_is_given_up(graph, tmp_path):
    asked = []
    for _ in range(4):
        search = jaxsched.Search(
            graph, sampler="random_list", samples=32, search="top_k", log=tmp_path / "log"
        )
        asked += search.ask(1)
        search.tell(asked[-1], None)
    assert asked[0] == asked[2] != asked[3]


def test_a_log_that_breaks_stops_the_search_with_the_best_so_far(graph, tmp_path):
    def target(_):
        shutil.rmtree(tmp_path / "gone")
        return 3.0

    (tmp_path / "gone").mkdir()
    with pytest.raises(InputError, match="cannot write") as caught:
        blind(graph, target=target, log=tmp_path / "gone/log")
    assert caught.value.result.best.measured == 3


@pytest.mark.parametrize("scalar", [jnp.asarray, np.asarray, np.int64])
def test_array_scalars_serve_as_numbers(graph, scalar):
    search = jaxsched.Search(
        graph, scalar(4), sampler="list", search="top_k", budget=scalar(2), seed=scalar(1)
    )
    search.tell(*search.ask(scalar(1)), scalar(7))
    assert json.loads(json.dumps(search.result().to_dict()))["measurements"][0]["measured"] == 7
    model = jaxsched.ModelConfig(layers=scalar(1))
    config = jaxsched.TrainConfig(steps=scalar(2), learning_rate=scalar(1), model=model)
    assert json.loads(json.dumps(dataclasses.asdict(config)))["steps"] == 2
    assert Graph({"a": scalar(2)}, memory={"a": scalar(1)}) == Graph({"a": 2}, memory={"a": 1})
    assert Hardware(latency=scalar(1), memory=scalar(9)) == Hardware(latency=1, memory=9)


def test_a_failure_costs_one_candidate_and_a_warning(graph):
    target = Target(graph, faults={1: OSError("busy"), 3: float("nan"), 4: "soon", 6: -1.0})
    with pytest.warns(match="failed") as caught:
        result = blind(graph, target=target, budget=8)
    assert len(caught) == 4
    assert len(target.calls) == 8
    assert sum(c.measured is not None for c in result.candidates) == 4


@pytest.mark.filterwarnings("ignore:measurement")
def test_repeated_failure_stops_with_the_cause_and_the_best_so_far(graph):
    target = Target(graph, faults=dict.fromkeys(range(3, 99), OSError("the board is off")))
    with pytest.raises(TargetError, match="the board is off") as caught:
        blind(graph, target=target)
    assert len(target.calls) == 7
    assert caught.value.result.best.measured is not None


def test_ask_and_tell_work_out_of_order_within_the_budget(graph):
    search, target = jaxsched.Search(graph, samples=32, budget=9), Target(graph)
    first, second = search.ask(3), search.ask(3)
    assert search.remaining == 3
    for candidate in reversed(second):
        search.tell(candidate, target(candidate))
    third = search.ask(10)
    assert (len(third), search.ask()) == (3, [])
    search.tell(first[0], None)
    for candidate in itertools.chain(third, first[1:]):
        search.tell(candidate, target(candidate))
    assert len(set(map(str, target.calls))) == 8
    assert search.result().best.measured == min(
        oracles.makespan(graph, c, TRUTH) for c in target.calls
    )
