import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from jaxsched.cli.main import run
from jaxsched.pipelines.stages import PLACEMENTS

TIMES = "pipeline --forward=2 --input_gradient=2 --weight_gradient=1 --activation_memory=1"
COMMAND = [*TIMES.split(), "--num_devices=2", "--microbatches=4", "--samples=32"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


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
