"""A measured search can be trusted."""

import json
import re
import threading

import pytest

import jaxsched
from jaxsched import CommandTarget, Hardware, InputError
from jaxsched.cli.main import run
from jaxsched.problem.graph import fingerprint
from tests import oracles
from tests.helpers import schedule

PLAIN = {"sampler": "random_list", "search": "top_k"}


@pytest.mark.parametrize("count", [None, 1])
def test_one_device_is_measured_too(graph, count):
    search = jaxsched.Search(graph, 2, samples=32, sampler="random_list", budget=4)
    while batch := search.ask(count):
        for one in batch:
            search.tell(one, oracles.makespan(graph, one.devices, Hardware(latency=100)))
    assert search.result().best.measured == pytest.approx(graph.total_runtime)
    assert len(search.result().measurements) == 4


def test_measuring_never_ends_behind_the_models_own_best(graph):
    unmeasured = schedule(graph, 2, sampler="random_list").best
    target = lambda one: 1 if one.devices == unmeasured.devices else 2  # noqa: E731
    assert schedule(graph, 2, sampler="random_list", target=target, budget=6).best.measured == 1


def test_a_prior_that_the_measurements_refute_is_widened(graph):
    truth = Hardware(latency=60 * graph.runtimes.mean())  # twenty times the prior's limit
    result = schedule(
        graph,
        2,
        sampler="random_list",
        budget=9,
        target=lambda s: oracles.makespan(graph, s.devices, truth),
    )
    for devices, measured in result.measurements:
        assert oracles.makespan(graph, devices, result.fitted_hardware) == pytest.approx(
            measured, rel=0.25
        )


def test_a_time_of_zero_is_a_failure(diamond):
    answers = iter([0.0, 5.0])
    with pytest.warns(jaxsched.MeasurementWarning, match="above 0"):
        result = schedule(diamond, 2, target=lambda _: next(answers), budget=2, **PLAIN)
    assert [m.measured for m in result.measurements] == [None, 5] and result.best.measured == 5


def test_a_log_knows_its_target_and_an_older_one_is_unverified(graph, tmp_path):
    def search(command, budget):
        target = CommandTarget(f"sh -c 'echo {command}'")
        return schedule(graph, 2, target=target, budget=budget, log=tmp_path / "log", **PLAIN)

    header = {"format_version": 1, "graph": fingerprint(graph), "num_devices": 2}
    entry = {"devices": schedule(graph, 2, sampler="list").best.devices, "measured": 9}
    (tmp_path / "log").write_text(f"{json.dumps(header)}\n{json.dumps(entry)}\n")
    assert [(r.reused, r.unverified) for r in (search(4, 2), search(4, 3))] == [(1, 1), (2, 1)]
    with pytest.raises(InputError, match=r"made with the target .*echo 4"):
        search(7, 4)


@pytest.mark.filterwarnings("ignore:.*cut short")
def test_a_log_that_was_cut_after_a_brace_in_a_name_resumes(tmp_path):
    graph, log = jaxsched.Graph({"align{sample}": 1, "b": 2, "c": 3}), tmp_path / "log"
    options = {"target": lambda _: 4.0, "budget": 2, "log": log, **PLAIN}
    schedule(graph, 2, **options)
    log.write_text("".join(log.read_text().rpartition("{sample}")[:2]))
    assert schedule(graph, 2, **options).reused == 1


def test_a_second_thread_cannot_spend_the_same_budget(diamond, tmp_path):
    options, errors = {"budget": 1, "log": tmp_path / "log", **PLAIN}, []

    def other():
        with pytest.raises(InputError) as refusal:
            schedule(diamond, 2, target=lambda _: 1.0, **options)
        errors.append(str(refusal.value))

    def target(_):
        (thread := threading.Thread(target=other)).start()
        thread.join()
        return 2.0

    assert schedule(diamond, 2, target=target, **options).best.measured == 2
    assert "another search is measuring" in errors[0]


@pytest.mark.parametrize(
    "option", [{"temperature": 3}, {"checkpoint": "paper"}, {"time_limit": 1}, {"active_search": 2}]
)
@pytest.mark.parametrize("sampler", ["list", "random_list", "brkga"])
def test_an_option_that_the_sampler_would_ignore_is_refused(diamond, sampler, option):
    with pytest.raises(InputError, match=f"{next(iter(option))} needs the sampler"):
        schedule(diamond, sampler=sampler, **option)


def test_the_outputs_are_about_what_was_measured(graph, graph_file, monkeypatch, capsys):
    monkeypatch.chdir(graph_file.parent)
    flags = "--sampler=random_list --samples=32 --num_devices=2 --target=latency_limited --budget=4"
    outputs = "--output=r.json --report=r.html --trace=t.json --plot=p.svg"
    assert run(["schedule", "graph.json", *flags.split(), *outputs.split()]) == 0
    assert re.search(r"one device +[\d.]+ +measured; the best takes", capsys.readouterr().out)
    result, page = jaxsched.load_result("r.json", graph), graph_file.with_name("r.html").read_text()
    rows = re.findall(
        r"<tr[^>]*><td>\d</td><td>([^<]*)</td><td>([\d.]+)</td>", page.split("</section>")[0]
    )
    times = sorted(m.measured for m in result.measurements)
    assert [float(time) for _, time in rows] == pytest.approx(times, rel=1e-5)
    assert "(returned)" in rows[0][0] and "one device" in str(rows)
    trace = json.loads(graph_file.with_name("t.json").read_text())
    end = max(event["args"]["finish"] for event in trace["traceEvents"] if event["ph"] == "X")
    assert end == pytest.approx(
        oracles.makespan(graph, result.best.devices, result.fitted_hardware)
    )
    assert all(
        "fitted hardware" in graph_file.with_name(n).read_text()
        for n in ("r.html", "t.json", "p.svg")
    )
