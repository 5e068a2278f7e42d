import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxsched
from jaxsched.cli.main import run
from jaxsched.pipelines.stages import PLACEMENTS

TIMES = "pipeline --forward=2 --input_gradient=2 --weight_gradient=1 --activation_memory=1"
COMMAND = [*TIMES.split(), "--num_devices=2", "--microbatches=4", "--samples=32"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_every_output_shows_1f1b_the_actions_and_the_memory(capsys):
    outputs = "--graph=g.json --output=r.json --plot=p.svg --report=r.html"
    assert run([*COMMAND, "--memory=2", *outputs.split()]) == 0
    summary = capsys.readouterr().out
    assert "1F1B             25 " in summary
    assert "peak memory      2 of 2, " in summary
    assert json.loads(Path("r.json").read_text())["peak_memory"][0] == 2
    for name in ("p.svg", "r.html"):
        page = Path(name).read_text()
        assert all(words in page for words in ("1F1B", "weight gradient", "peak 2 of 2"))
    assert run(["schedule", "g.json", "--memory=1,1", "--samples=32"]) == 0
    assert "(passes the memory limit)" in capsys.readouterr().out


def test_a_missing_time_is_named(capsys):
    assert run(["pipeline", "--forward=1"]) == 2
    assert "--input_gradient is required" in capsys.readouterr().err


@pytest.mark.parametrize("flag", ["--memory=4,4", "--kinds=a,b", "--speeds=1,2"])
def test_the_hardware_says_how_many_stages_one_number_stands_for(flag, capsys):
    assert run([*TIMES.split(), "--microbatches=4", "--sampler=list", flag]) == 0
    assert "24 ops" in capsys.readouterr().out


def test_a_table_of_layers_is_planned_written_and_scored(capsys):
    rows = "".join(f"<b>{n},{t},{t},{t},1\n" for n, t in enumerate([1, 1, 1, 3]))
    Path("m.csv").write_text(
        "name,forward,input_gradient,weight_gradient,activation_memory\n" + rows
    )
    command = ["pipeline", "m.csv", "--num_devices=2", "--microbatches=4", "--memory=8"]
    outputs = "--plan=p.json --torch_csv=s.csv --torchtitan=t.json --plot=p.svg --report=r.html"
    assert run([*command, *outputs.split()]) == 0
    plan = jaxsched.load_plan("p.json")
    assert "even 1F1B        54\n" in capsys.readouterr().out and 36 <= plan.makespan <= 39
    assert all("even 1F1B" in Path(name).read_text() for name in ("p.svg", "r.html"))
    assert json.loads(Path("t.json").read_text()) == plan.torchtitan("s.csv")
    counts = ",".join(str(len(stage)) for stage in plan.stages)
    assert run(["evaluate", "m.csv", "s.csv", f"--stage_layers={counts}", "--output=e.json"]) == 0
    assert json.loads(Path("e.json").read_text())["makespan"] == plan.makespan
    assert run([*command, "--placement=v"]) == run([*COMMAND, "--plan=p.json"]) == 2
    assert "--placement applies only without LAYERS" in capsys.readouterr().err


def test_recomputation_is_written_and_megatron_gets_a_plan_that_it_runs(capsys):
    rows = "".join(f"h.{n},1,1,1,10,1\n" for n in range(4))
    Path("m.csv").write_text(
        "name,forward,input_gradient,weight_gradient,activation_memory,size\n" + rows
    )
    command = ["pipeline", "m.csv", "--num_devices=2", "--microbatches=4"]
    assert run([*command, "--memory=15", "--recompute", "--plan=p.json"]) == 0
    assert (
        json.loads(Path("p.json").read_text())["recomputed"]
        == jaxsched.load_plan("p.json").recomputed
        != []
    )
    assert "m.csv: 4 layers; times without a unit" in capsys.readouterr().out
    assert run([*command, "--megatron=layout.txt", "--plan=p.json"]) == 0
    assert Path("layout.txt").read_text() == "Et|t|t|tL\n"
    assert jaxsched.load_plan("p.json").megatron() == "Et|t|t|tL"
    assert "all outputs hold Interleaved1F1B" in capsys.readouterr().err
    assert run([*command, "--megatron=layout.txt", "--torchtitan=t.json", "--torch_csv=s.csv"]) == 0
    assert "the best plan for torchtitan and megatron" in capsys.readouterr().err


def test_evaluate_warns_of_an_order_that_pytorch_cannot_run(capsys):
    Path("m.csv").write_text("name,forward,backward\na,1,1\nb,1,1")
    Path("s.csv").write_text("0F1,0F0,0B0,0B1\n1F1,1F0,1B0,1B1")
    assert run(["evaluate", "m.csv", "s.csv"]) == 0
    assert "s.csv: the last stage's forwards are out of order" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("rows", "makespan"),
    [
        ("0F0,0F1,0I0,0W0,0I1,0W1\n1F0,1I0,1W0,1F1,1I1,1W1\n", 8),
        ("0F0,0F1,0B1,0B0\n1F0,1F1,1B1,1B0\n", 9),
    ],
)
def test_evaluate_times_a_csv_on_a_graph(rows, makespan):
    jaxsched.save_graph(jaxsched.pipeline_graph([1, 1], 1, 1, microbatches=2), "g.json")
    Path("s.csv").write_text(rows)
    assert run(["evaluate", "g.json", "s.csv", "--output=e.json"]) == 0
    assert json.loads(Path("e.json").read_text())["makespan"] == makespan


@pytest.mark.slow
@pytest.mark.parametrize("placement", PLACEMENTS)
def test_pytorch_trains_with_the_schedule_and_gets_the_same_gradients(placement, tmp_path):
    assert run([*COMMAND, f"--placement={placement}", "--memory=4", "--torch_csv=step.csv"]) == 0
    script = Path(__file__).parents[1] / "torch_rank.py"
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    ranks = [
        subprocess.Popen(
            [sys.executable, script, rank, "step.csv", "4", tmp_path / "store"],
            env=os.environ | loopback,
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    ]
    try:
        assert [rank.communicate(timeout=200)[0] for rank in ranks] == ["same gradients\n"] * 2
    finally:
        for rank in ranks:
            rank.kill()
