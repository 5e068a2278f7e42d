import importlib
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from experiments import against_release
from experiments.harness import awkward_targets, runs, timing
from jaxsched import Graph, Schedule

LAUNCHERS = {
    "paper.learning_from_nothing": "learning_from_nothing",
    "paper.robustness_map": "robustness_map",
    "paper.robustness": "table1",
    "paper.generalisation": "table2",
    "paper.real_networks": "table3",
    "paper.loss_ablation": "loss_ablation",
    "paper.temperature_ablation": "temperature_ablation",
    "quality": "quality",
    "wrong_model": "wrong_model",
    "onnx_loop": "onnx_loop",
    "op_costs": "op_costs",
    "noisy_clocks": "noisy_clocks",
    "shared_link": "shared_link",
    "synthetic": "synthetic",
    "fidelity": "fidelity",
    "budgets": "budgets",
    "benchmark": "benchmark",
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return runs.Run("smoke", (0,), tmp_path_factory.mktemp("out") / "smoke")


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_smoke_preset(run, launcher):
    importlib.import_module(f"experiments.{launcher}").main(run)
    output = run.folder / LAUNCHERS[launcher]
    assert json.loads(output.with_suffix(".json").read_text())["results"]
    table = output.with_suffix(".md").read_text("utf-8")
    assert table.count("\n") > 2
    assert "nan" not in table


def test_a_launcher_resumes_from_its_parts(run):
    importlib.import_module("experiments.quality").main(run)
    (run.folder / "parts/quality_stg50_heft_0.json").write_text("[1e6]")
    flags = ["--preset=smoke", f"--output_dir={run.folder.parent}"]
    command = [sys.executable, "-m", "experiments.quality", *flags]
    finished = subprocess.run(
        command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=True
    )
    assert "finished" not in finished.stderr
    assert json.loads((run.folder / "quality.json").read_text())["results"]["stg50/heft"] == [[1e6]]


def test_awkward_targets_worked_by_hand():
    graph = Graph(dict.fromkeys("abcd", 1), [("a", "b", 1), ("a", "c", 1)])
    schedule = Schedule([["a", "d"], ["b"], ["c"], []], 0, 0)
    found = [awkward_targets.AwkwardTarget(graph, name)(schedule) for name in awkward_targets.NAMES]
    np.testing.assert_allclose(found, [1 + 0.6 + 0.6 + 1, 1 + 5 + 1, 1 + 0.7 + 0.7 + 1])


def test_peak_memory_is_the_childs_own():
    small, large = (timing.peak_memory(["-c", f"b'x' * {size}"]) for size in (1, 10**8))
    assert large - small == pytest.approx(10**8, rel=0.1)


def test_a_checkout_is_timed_beside_itself(run):
    against_release.main(run, Path(__file__).parents[2])
    (row,) = json.loads((run.folder / "against_release.json").read_text())["results"]
    assert row["other, s"] > 0 < row["this, s"]
