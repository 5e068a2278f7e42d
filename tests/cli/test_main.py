import dataclasses
import inspect
import json
import shlex
import signal
import subprocess
import sys

import pytest
from absl.flags import FlagValues

import jaxsched
from jaxsched.cli import schedule
from jaxsched.cli.main import COMMANDS, run
from jaxsched.search.options import Options
from tests import oracles


@pytest.fixture(autouse=True)
def folder(graph_file, monkeypatch):
    monkeypatch.chdir(graph_file.parent)
    return graph_file.parent


def jaxsched_(line):
    return run(shlex.split(line))


def test_schedule_writes_every_output_and_evaluate_reads_it(graph, folder, capsys):
    outputs = "--output=r.json --plot=g.png --report=r.html --trace=t.json --csv=t.csv"
    flags = "--samples=32 --latency=0.1 --bandwidth=2 --speeds=1,1,0.5"
    assert jaxsched_(f"schedule graph.json {flags} {outputs}") == 0
    assert len(list(folder.iterdir())) == 6
    result = jaxsched.load_result("r.json", graph)
    oracles.check_result(result, graph, jaxsched.Hardware(0.1, 2, [1, 1, 0.5]))
    summary = capsys.readouterr().out
    assert all(
        word in summary
        for word in (f"{result.best.makespan:.6g}", "lower bound", "list scheduling", "HEFT")
    )
    assert jaxsched_("evaluate graph.json r.json --target=latency_limited --output=s.json") == 0
    target = jaxsched.SimulatedTarget(graph, "latency_limited")
    best = graph.total_runtime / min(map(target, result.candidates))
    assert json.loads((folder / "s.json").read_text())["latency_limited"] == pytest.approx(best)


@pytest.mark.slow
def test_convert_train_and_sweep(graph, folder, capsys):
    (folder / "mine").mkdir()
    (folder / "mine/notes.txt").write_text("not a graph")
    assert jaxsched_("convert graph.json --output=mine/a.json") == 0
    assert jaxsched.load_graph("mine/a.json") == graph
    shape = "--graphs_per_step=1 --trajectories=8 --max_ops=20 --num_devices=4"
    assert jaxsched_(f"train --output_dir=run --graphs=mine --steps=2 {shape}") == 0
    assert "skipped mine/notes.txt" in capsys.readouterr().err
    flags = "--temperatures=0.01,1 --samples=16 --checkpoint=run --output=s.json --plot=s.svg"
    assert jaxsched_(f"sweep graph.json mine {flags} --seed=3 --latency=0.5") == 0
    sweep = json.loads((folder / "s.json").read_text())
    assert (sweep["seed"], sweep["checkpoint"], sweep["hardware"]["latency"]) == (3, "run", 0.5)
    rows = sweep["rows"]
    assert [row["name"] for row in rows[::2]] == ["graph.json", "mine/a.json"]
    assert [(row["graph"], row["temperature"]) for row in rows] == [
        (0, 0.01),
        (0, 1),
        (1, 0.01),
        (1, 1),
    ]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plan graph.json", "unknown command"),
        ("schedule", "usage: jaxsched schedule GRAPH"),
        ("schedule absent.json", "absent.json: cannot read"),
        ("schedule graph.json --devices=2", "Unknown command line flag 'devices'"),
        ("schedule graph.json --num_devices=two", "num_devices"),
        ("schedule graph.json --bandwidth=0", "bandwidth"),
        ("schedule graph.json --speeds=1,x", "--speeds"),
        ("schedule graph.json --checkpoint=graph.json", "damaged"),
        ("schedule graph.json --target=moon", "noisy_runtimes"),
        ("schedule graph.json --target=latency_limited --target_cmd=true", "not both"),
        ("schedule graph.json --output=graph.json", "is also an input"),
        ("schedule graph.json --output=a --log=a", "is also --output"),
        ("schedule graph.json --plot=chart.doc", ".png, .svg or .pdf"),
        ("schedule absent.json --output=absent/r.json", "--output: absent/r.json: cannot write"),
        ("convert graph.json", "--output is required"),
        ("convert graph.json --output=a --dims=8", "--dims"),
        ("train", "--output_dir is required"),
        ("train --output_dir=run --families=moon", "erdos_renyi"),
        ("train --output_dir=gs://bucket/run", "gs://bucket/run: cannot write to a URL"),
        ("schedule graph.json --output=s3://bucket/r.json", "cannot write to a URL"),
        ("sweep graph.json --temperatures=0", "temperature"),
        ("evaluate graph.json graph.json", "num_devices"),
    ],
)
def test_bad_input_gives_one_line_and_status_two(line, message, folder, capsys):
    assert jaxsched_(line) == 2
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
    assert [path.name for path in folder.iterdir()] == ["graph.json"]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_shows_only_the_commands_own_flags(command, capsys):
    assert jaxsched_(f"{command} --help") == 0
    shown = capsys.readouterr().out
    assert "--output" in shown
    assert ("--target_cmd" in shown, "--steps" in shown) == (
        command in ("schedule", "pipeline", "sweep", "evaluate"),
        command == "train",
    )
    assert "--jax_" not in shown


@pytest.mark.parametrize(
    ("module", "flag", "extra"),
    [
        ("matplotlib", "--plot=g.png", "plot"),
        ("ortools.sat.python.cp_model", "--sampler=cpsat", "baselines"),
    ],
)
def test_a_missing_extra_names_its_install_command(module, flag, extra, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, module, None)
    assert jaxsched_(f"schedule graph.json {flag}") == 2
    assert f'pip install ".[{extra}]"' in capsys.readouterr().err


def test_a_broken_target_stops_with_its_error_output(folder, capsys):
    flags = "--sampler=random_list --samples=32 --search=top_k --output=r.json"
    assert (
        jaxsched_(
            f"""schedule graph.json {flags} --target_cmd="sh -c 'echo no board >&2; exit 3'" """
        )
        == 1
    )
    assert "status 3\nno board" in capsys.readouterr().err
    assert not (folder / "r.json").exists()


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_ctrl_c_writes_the_best_so_far(graph, number):
    script = f"if [ -e once ]; then kill -{number:d} $PPID; sleep 60; fi; touch once; echo 7.5"
    flags = ["--sampler=random_list", "--samples=32", "--search=top_k", "--output=r.json"]
    command = [sys.executable, "-m", "jaxsched", "schedule", "graph.json", *flags]
    finished = subprocess.run(
        [*command, "--target_cmd", shlex.join(["sh", "-c", script])], capture_output=True, text=True
    )
    assert (finished.returncode, finished.stderr) == (130, "interrupted\n")
    assert jaxsched.load_result("r.json", graph).best.measured == 7.5
    assert "makespan" in finished.stdout and "HEFT" not in finished.stdout


def test_an_output_that_fails_late_spares_the_others(graph, folder, capsys):
    (folder / "gone").mkdir()
    flags = "--sampler=list --search=top_k --output=gone/r.json --csv=t.csv"
    assert (
        jaxsched_(f"""schedule graph.json {flags} --target_cmd="sh -c 'rmdir gone; echo 1'" """)
        == 2
    )
    shown = capsys.readouterr()
    assert "gone/r.json: cannot write" in shown.err
    assert "makespan" in shown.out
    assert len((folder / "t.csv").read_text().splitlines()) == 1 + graph.num_ops


def test_standard_output_is_appended_to_and_says_what_was_read(folder):
    (folder / "tasks.csv").write_text("Task,Time,Needs,Bytes\na,2 h,,8\nb,3 h,a,\n")
    (folder / "all.txt").write_text("earlier\n")
    command = [sys.executable, "-m", "jaxsched", "convert", "tasks.csv", "--output=/dev/stdout"]
    with (folder / "all.txt").open("a") as file:
        subprocess.run(command, stdout=file, check=True)
    first, *graph, read, _ = (folder / "all.txt").read_text().splitlines()
    assert (first, len(json.loads("".join(graph))["nodes"])) == ("earlier", 2)
    assert read == (
        "read tasks.csv: CSV; runtimes from 'Time' in hours, total 5; sizes from 'Bytes', total 8"
    )


def test_the_command_the_function_and_the_class_share_their_defaults():
    parameters = inspect.signature(jaxsched.schedule).parameters
    function = {name: parameter.default for name, parameter in parameters.items()}
    options = {field.name: field.default for field in dataclasses.fields(Options)}  # Search's
    assert function == {**options, "graph": inspect.Parameter.empty, "target": None}
    values = FlagValues()
    schedule.define_flags(values)
    shared = set(function) - {"graph", "hardware", "prior", "policy"}
    assert {name: values[name].default for name in shared} == {n: function[n] for n in shared}
