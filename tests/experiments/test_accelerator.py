import json
import subprocess
import sys
from pathlib import Path

import pytest

from experiments import accelerator
from experiments.compilers import workloads
from experiments.harness import occupancy, runs, tunings
from experiments.harness.occupancy import Busy

# A bare checkout on a GPU's machine has none of these.
_LAUNCH = """
import runpy, sys
sys.modules.update(dict.fromkeys(["chardet", "pygraphviz", "defusedxml", "ortools", "pymoo"]))
runpy.run_module("experiments.accelerator", run_name="__main__")
"""


@pytest.mark.slow
def test_the_launcher_times_every_job_and_saves_what_it_has_when_time_runs_out(tmp_path):
    def launch(*flags):
        command = [sys.executable, "-c", _LAUNCH, "--preset=smoke", f"--output_dir={tmp_path}"]
        subprocess.run([*command, *flags], cwd=Path(__file__).parents[2], check=True)
        return json.loads((tmp_path / "smoke/accelerator.json").read_text())["results"]

    rows = launch()
    draws = [row for row in rows if row["work"] == "sampling"]
    assert {row["layout"] for row in draws} == {"sparse", "dense", "indexed"}
    assert all(row["schedules a second"] > 0 and float(row["replay error"]) < 1e-5 for row in draws)
    jobs = {row["work"]: row for row in rows}
    assert all(
        0 <= jobs[name]["host's share, %"] < 100 for name in ("wide sweep", "training", "auto")
    )
    race = jobs["paper's network"]
    assert race["ours over the best"] == pytest.approx(race["ours"] / race["pytorch"])

    assert list(accelerator._on_cpu(runs.Run("smoke", (0,), tmp_path / "smoke"))) == rows
    next(tmp_path.rglob("*_wide_sweep.json")).unlink()
    changed = [row for row in launch("--seconds=1e-9") if row not in rows]
    assert [(row["work"], row["skipped"]) for row in changed] == [("wide sweep", "out of time")]


def test_the_idle_share_worked_by_hand():
    spans = [Busy(5, 6), Busy(-1, 1), Busy(2, 7), Busy(11, 12)]
    assert occupancy.idle_share(spans, 0, 10) == pytest.approx(0.4)


@pytest.mark.slow
def test_a_tuning_reaches_every_kernel_of_a_loop_in_bands():
    tuning = tunings.Tuning("indexed", "unrolled twice")
    calls = workloads.calls(tunings.draw(tuning, ops=300, batch=32).work.first_call())
    assert len(calls) > 3 and all(call.options[-1:] == tuning.options for call in calls)
