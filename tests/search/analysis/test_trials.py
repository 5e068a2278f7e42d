"""Sweeps with a target."""

import csv
import json
import sys

import numpy as np
import pytest

import jaxsched
from jaxsched import Hardware, InputError
from jaxsched.cli.main import run
from tests import oracles

TEMPERATURES, TRUTH = [0.001, 0.3], Hardware(latency=2)
OPTIONS = {"num_devices": 2, "samples": 32, "budget": 3}


def recording(calls, fail_at=None, error=None):
    def target_of(graph):
        def target(schedule):
            if len(calls) == fail_at:
                raise error
            calls.append((graph.num_ops, str(schedule.devices)))
            return oracles.makespan(graph, schedule.devices, TRUTH)

        return target

    return target_of


def test_the_best_distinct_samples_are_measured_once_and_the_fastest_is_kept(graph, diamond):
    calls, graphs = [], [graph, diamond]
    sweep = jaxsched.sweep(graphs, [*TEMPERATURES, 0.0011], target=recording(calls), **OPTIONS)
    assert len(set(calls)) == len(calls) < 2 * 3 * 3
    for row in sweep.rows:
        assert row["measured"] == oracles.makespan(graphs[row["graph"]], row["devices"], TRUTH)
    times = np.reshape([row["measured"] for row in sweep.rows], (2, 3))
    scores = np.prod(times / times.min(axis=1, keepdims=True), axis=0)
    assert sweep.best_temperature == min(zip(scores, sweep.temperatures, strict=True))[1]
    assert json.loads(json.dumps(sweep.to_dict(), allow_nan=False))["rows"] == sweep.rows


def test_without_a_target_a_row_has_the_models_best_schedule(graph):
    for row in jaxsched.sweep(graph, TEMPERATURES, num_devices=2, samples=32).rows:
        speedup = graph.total_runtime / oracles.makespan(graph, row["devices"])
        assert speedup == pytest.approx(row["best"]) and "measured" not in row


def test_ctrl_c_keeps_what_was_measured_and_a_rerun_does_only_the_rest(graph, tmp_path):
    whole, first, rest = [], [], []
    options = {"temperatures": TEMPERATURES, **OPTIONS}
    expected = jaxsched.sweep({"a/../b": graph}, target=recording(whole), **options)
    options["log"] = tmp_path / "logs"
    with pytest.raises(jaxsched.Interrupted) as stop:
        jaxsched.sweep({"a/../b": graph}, target=recording(first, 1, KeyboardInterrupt), **options)
    assert ["measured" in row for row in stop.value.result.rows] == [True, False]
    resumed = jaxsched.sweep({"a/../b": graph}, target=recording(rest), **options)
    assert first + rest == whole and resumed.rows == expected.rows
    assert resumed.settings["reused"] == len(list((tmp_path / "logs").iterdir())) == 1


@pytest.mark.filterwarnings("ignore::jaxsched.MeasurementWarning")
def test_a_target_that_keeps_failing_names_its_graph(graph):
    with pytest.raises(jaxsched.TargetError, match=r"^mine: .*5 times in a row.*no board"):
        jaxsched.sweep(
            {"mine": graph}, TEMPERATURES, target=recording([], 0, OSError("no board")), **OPTIONS
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 3}, "budget needs a target"),
        ({"log": "logs"}, "log needs a target"),
        ({"target": lambda graph: 4.0}, "must be a function of a Schedule"),
        ({"samples": 200_000}, "200,000 samples at each of 8 temperatures"),
        ({"samples": 20_000, "top_k": 20_000}, "top_k must be"),
    ],
)
def test_bad_arguments_are_refused(diamond, options, message):
    with pytest.raises(InputError, match=message):
        jaxsched.sweep(diamond, **options)


@pytest.mark.parametrize(
    ("times", "best", "words"),
    [
        (
            [[2, 1], [4, 2.1], [6, 2.9]],
            0.1,
            "use 0.1: over 3 graphs on the target, it is faster than 1",
        ),
        ([[1, 2], [2, 1.1], [3, 3]], 1.0, "within the noise between 3 graphs"),
        ([[1, 1], [5, 5]], 0.1, "within the noise"),
        ([[1, None]], 1.0, "one graph cannot tell"),
    ],
)
def test_the_verdict_tells_a_lead_from_noise(times, best, words):
    rows = [{"best": 1, "mean": 1, "ged": 0, "measured": time} for row in times for time in row]
    sweep = jaxsched.Sweep(temperatures=(1.0, 0.1), speedups=np.ones((len(times), 2, 1)), rows=rows)
    assert sweep.best_temperature == best and words in sweep.verdict


def test_the_command_sweeps_subfolders_on_one_server_and_writes_a_table(
    graph, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "=in/nested").mkdir(parents=True)
    for name in ("=in/a.json", "=in/nested/b.json"):
        jaxsched.save_graph(graph, name)
    (tmp_path / "serve.py").write_text(
        "import json, sys\nopen('starts', 'a').write('.')\n"
        "for line in sys.stdin: print(len(json.loads(line)['graph']), flush=True)"
    )
    flags = ["sweep", "=in", "--temperatures=0.001,0.3", "--num_devices=2", "--samples=32"]
    flags.append(f"--target_server={sys.executable} serve.py")
    assert run([*flags, "--csv=serve.py"]) == 2
    assert run([*flags, "--budget=2", "--csv=rows.csv", "--plot=sweep.png"]) == 0
    rows = list(csv.DictReader((tmp_path / "rows.csv").read_text("utf-8-sig").splitlines()))
    assert {(row["name"], row["measured"]) for row in rows} == {
        ("'=in/a.json", "10.0"),
        ("'=in/nested/b.json", "17.0"),
    }
    assert len(json.loads(rows[0]["devices"])) == 2 and (tmp_path / "starts").read_text() == "."
    assert "within the noise" in capsys.readouterr().out
