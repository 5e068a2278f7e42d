import dataclasses
import importlib
import itertools
import json
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxsched
from experiments import against_release
from experiments.features import inputs
from experiments.harness import awkward_targets, reference, runs, timing
from experiments.peers import annealer, tabu
from jaxsched import Graph, Hardware, Schedule
from jaxsched.gflownet.datasets import constrained
from jaxsched.problem.hardware import expand
from tests import oracles


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return runs.Run("smoke", (0,), tmp_path_factory.mktemp("out") / "smoke")


def launch(run, launcher, output=None):
    """Returns the results, and the rows of the first table by their first cell."""
    importlib.import_module(f"experiments.{launcher}").main(run)
    path = run.folder / (output or launcher.rpartition(".")[2])
    text = path.with_suffix(".md").read_text("utf-8")
    assert "nan" not in text
    head, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in text.split("\n\n")[0].splitlines()
    )
    table = {row[0]: dict(zip(head, map(number, row), strict=True)) for row in rows}
    assert table
    return json.loads(path.with_suffix(".json").read_text())["results"], table


def number(cell):
    try:
        return float(cell.split()[0])
    except (ValueError, IndexError):
        return cell


@pytest.mark.slow
@pytest.mark.parametrize(
    ("launcher", "output"),
    [
        ("learning_from_nothing", None),
        ("robustness", "table1"),
        ("generalisation", "table2"),
        ("real_networks", "table3"),
    ],
)
def test_the_papers_tables(run, launcher, output):
    _, table = launch(run, f"paper.{launcher}", output)
    assert all(1 <= row["mean"] <= row["best"] <= 4 for row in table.values())
    assert table["list"]["best"] == table["list"]["mean"] > table["uniform"]["mean"]
    assert table["metropolis"]["mean"] > table["uniform"]["mean"]
    if output:
        assert table["list"]["ged"] == 0 < table["uniform"]["ged"] <= 100


@pytest.mark.slow
def test_scaling(run):
    results, _ = launch(run, "scaling")
    listed, _, auto = (row["makespan over list's"] for row in results["sizes"])
    assert auto < listed == 1
    assert all(0.8 < row["free transfers"] < 1.1 for row in results["shapes"])


@pytest.mark.slow
def test_robustness_map(run):
    ((shares,),) = launch(run, "paper.robustness_map")[0].values()
    for blind in ("list", "random_list", "metropolis", "paper"):  # which never keep ops together
        assert shares[blind][0] > 0.9 and shares[blind][-1] < 0.5
    assert min(shares["hedged"]) > 0.9


@pytest.mark.slow
def test_loss_ablation(run):
    results, table = launch(run, "paper.loss_ablation")
    (ours,), (theirs,) = (results[n]["random graphs"] for n in ("variance", "trajectory balance"))
    assert len(ours) == 2 and ours[0] == pytest.approx(theirs[0])  # the same start and problem
    assert all(1 <= row["unseen, mean"] <= row["unseen, best"] <= 4 for row in table.values())


@pytest.mark.slow
def test_temperature_ablation(run):
    results, table = launch(run, "paper.temperature_ablation")
    assert [[step for step, *_ in curve] for (curve,) in results.values()] == [[1, 2]] * 3
    assert all(1 <= row["mean"] < row["best"] <= 4 for row in table.values())
    assert table["metropolis at 0.01"]["mean"] > table["uniform"]["mean"]


@pytest.mark.slow
def test_quality(run):
    results, table = launch(run, "quality")
    assert table["heft"]["stg50, gap in %"] == 0  # HEFT stands in for the best known
    for name in ("stg50", "sinnen", "bandwidth", "latency"):
        assert results[f"{name}/auto"] <= min(results[f"{name}/{m}"] for m in ("list", "heft"))


@pytest.mark.slow
def test_wrong_model(run):
    # Six measurements may miss a sender's cost, and one seed then varies by more than the gain.
    results, table = launch(dataclasses.replace(run, seeds=(0, 1, 2)), "wrong_model")
    for name, found in results.items():
        last = {method: np.array(curves)[0, :, -1] for method, curves in found["curves"].items()}
        assert last["adaptive, 100"].mean() < 0.95 * last["gflownet, top 100"].mean()
        share = np.mean(found["best_known"][0] / last["adaptive, 100"])
        assert table[name]["adaptive, 100"] == pytest.approx(share, abs=1e-3)


@pytest.mark.slow
def test_hand_offs(run):
    results, table = launch(run, "hand_offs")
    gaps = {name: row["mean gap, %"] for name, row in table.items()}
    assert gaps["auto"] < gaps["heft"] == 0 and gaps["auto, no policy"] <= min(gaps["list"], 0)
    (free,) = results["without overhead"]
    assert free["auto, makespan"] <= free["list, makespan"] and free["auto, hand-offs"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["onnx_loop", "jax_loop"])
def test_real_timings_are_paired_within_a_round(run, launcher):
    results, table = launch(run, launcher)
    ((found,), (row,)) = results.values(), table.values()
    if launcher == "onnx_loop":
        ratios, shown = np.divide(found["one thread"], found["list scheduling"]), row["one thread"]
    else:
        ratios = np.divide(found["seconds"]["ours"], found["seconds"]["list"])
        shown = row["ours over list"]
    assert len(ratios) == 3 and shown == pytest.approx(np.median(ratios), abs=1e-3)


def test_pipeline_plans(run):
    (row,) = launch(run, "pipelines.plans")[0]["reference"]
    assert row["lower bound"] == 24 / 30 < row["plan"] <= row["hand-made"] <= 1 < row["even 1F1B"]


@pytest.mark.slow
def test_plans_in_pytorch_have_the_same_gradients_within_the_stated_memory(run):
    (found,) = launch(run, "pipelines.in_pytorch")[0].values()
    assert found["ours"]["gradient error"] < 1e-4
    assert len(found) == 5 and all(0.3 < one["memory over stated"] <= 1 for one in found.values())


@pytest.mark.slow
def test_a_language_model_trains_under_a_plan_as_in_one_process_and_within_the_limit(run):
    results, _ = launch(run, "pipelines.pretrained")
    assert len(results["losses"]) == 2
    assert results["losses"] == pytest.approx(results["plain losses"], abs=1e-5)
    assert results["tight"]["race"]["ours"]["peak"] <= results["tight"]["limit"]
    assert all(one["memory over stated"] < 1.05 for one in results["tight"]["race"].values())
    assert results["estimated over profiled"]["weight_memory"] == pytest.approx(1)


def test_op_costs(run):
    results, _ = launch(run, "op_costs")
    row, (unet,) = results["squeezenet"], results["counts"]
    assert unet["operations over XLA's"] == pytest.approx(1, abs=0.1)
    assert row["ops"] == 66 and 1 <= row["an op's factor, median"] <= row["90th percentile"]


@pytest.mark.slow
def test_noisy_clocks(run):
    results, _ = launch(run, "noisy_clocks")
    (right,), (uneven,) = results["shared/proxy"], results["shared/uneven"]
    assert uneven["unmeasured"] < 1 <= right["unmeasured"]
    assert uneven["returned"] >= uneven["list scheduling"] and right["high over low"] > 1


@pytest.mark.slow
def test_shared_link(run):
    (row,) = launch(run, "shared_link")[0]
    assert row["list scheduling"] < row["unmeasured"] <= row["adaptive"]


@pytest.mark.slow
def test_synthetic(run, monkeypatch):
    # One chain and a clock that counts, so that the machine's load does not decide what is found.
    ticks = itertools.count(step=0.0005)
    monkeypatch.setattr(annealer, "time", SimpleNamespace(perf_counter=ticks.__next__))
    monkeypatch.setattr(annealer, "os", SimpleNamespace(cpu_count=lambda: 1))
    best = {row["target"]: row["best_known"] for row in launch(run, "synthetic")[0]}
    graph = jaxsched.load_graph(run.folder / "synthetic/erdos_renyi_0.json")
    for target in ("proxy", "bandwidth", "latency", "uneven"):
        hardware = reference.SYNTHETIC_TARGETS.get(target, jaxsched.Hardware())
        listed = jaxsched.schedule(graph, 4, hardware=hardware, sampler="list")
        assert listed.lower_bound * (1 - 1e-9) <= best[target] <= listed.best.makespan * (1 + 1e-9)
    assert best["proxy"] < min(best["latency"], best["uneven"])


@pytest.mark.slow
def test_fidelity(run):
    results, table = launch(dataclasses.replace(run, methods=["trained"]), "fidelity")
    ((cold, _, hot),) = results["reference"]
    assert cold > hot > 1 and list(table) == ["trained"]
    np.testing.assert_allclose(
        [r["mean"] for r in results["trained"]], results["reference"][0], rtol=0.1
    )
    # From 64 samples and 10 rounds, an error has a deviation of 0.2 between seeds.
    assert all(abs(row["error"]) < 0.6 for row in results["counted"])


@pytest.mark.slow
def test_the_policy_alone_on_shops(run):
    _, table = launch(dataclasses.replace(run, methods=["trained"]), "learning.shops")
    assert -50 < table["trained"]["mean gap, %"] <= 0  # to HEFT


@pytest.mark.slow
def test_fine_tuning(run):
    _, table = launch(run, "learning.fine_tuning")
    row = table["stencil"]
    assert 1 < row["heft"] < min(row["auto"], row["auto, fine-tuned"]) < 4
    (log,) = run.parts.glob("fine_tuned_stencil_0/metrics.jsonl")
    assert log.read_text().count("validation_best_speedup") == 2


def test_parts_depend_on_the_checkpoint_and_the_steps_and_methods_must_exist(run):
    changes = [{}, {"checkpoint": "paper"}, {"steps": 3}]
    assert len({dataclasses.replace(run, **change).parts for change in changes}) == 3
    assert dataclasses.replace(run, methods=["b"]).chosen("abc") == ["b"]
    with pytest.raises(jaxsched.InputError, match="some of a; c, not 'b'"):
        dataclasses.replace(run, methods=["b"]).chosen("ac")


@pytest.mark.slow
def test_limits_on_live_tensors(run):
    curve = launch(run, "memory.limits")[0]["curve"]
    auto, *others = (row for row in curve if row["limit"])
    assert all(row["peak"] <= row["limit"] for row in (auto, *others))
    assert auto["makespan"] <= min(row["makespan"] for row in others)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:knows no cost")
def test_an_exported_models_operations_and_peak_are_pytorchs_own(run):
    for row in launch(run, "memory.torch_graphs")[0]:
        assert row["operations"] == pytest.approx(1, abs=0.1)
        assert row["peak"] == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_budgets(run):
    peers = {"shops": ["annealing", "tabu search"], "pipelines": []}
    for group, curves in launch(run, "budgets")[0].items():
        found = {name: next(iter(curve.values()))[0][0][1] for name, curve in curves.items()}
        assert found["auto"] <= min(found["list"], found["heft"])
        for peer in peers.get(group, ["annealing"]):
            assert found[peer] <= found["heft"] * (1 + 1e-9)


@pytest.mark.slow
def test_tabu_search_finds_the_optimum_that_cpsat_proves(monkeypatch):
    """It is here, since `test_budgets` has compiled it."""
    ticks = itertools.count(step=0.05)
    monkeypatch.setattr(tabu, "time", SimpleNamespace(perf_counter=ticks.__next__))
    monkeypatch.setattr(tabu, "os", SimpleNamespace(cpu_count=lambda: 1))
    gains = []
    for seed in range(4):
        graph, hardware = constrained.shop(20, 4, np.random.default_rng(seed))
        start, exact = (
            jaxsched.schedule(graph, hardware=hardware, sampler=name).best
            for name in ("heft", "cpsat")
        )
        found = tabu.search(graph, expand(hardware, None), start, seconds=1, tenure=5, seed=0)
        assert oracles.makespan(graph, found.devices, hardware) == pytest.approx(found.makespan)
        assert found.makespan == pytest.approx(exact.makespan, rel=1e-4)
        gains.append(start.makespan / found.makespan)
    assert max(gains) > 1.05


@pytest.mark.slow
def test_annealing_moves_a_chain_where_no_one_op_can_move():
    chains = [(f"{name}{n}", f"{name}{n + 1}", 100) for name in "ab" for n in range(2)]
    graph = Graph({f"{name}{n}": 1 for name in "ab" for n in range(3)}, chains)
    start, machine = Schedule([list(graph.ids), []], 6, 1), expand(Hardware(bandwidth=1), 2)
    assert annealer.anneal(graph, machine, start, 0.5, annealer.Cooling(0.01, 0.01), seed=0) == 3


@pytest.mark.slow
def test_benchmark(run, request):
    request.addfinalizer(lambda: jax.config.update("jax_default_matmul_precision", None))
    results, _ = launch(run, "benchmark")
    assert "HIGHEST" in jax.jit(lambda x: x @ x).lower(np.eye(2)).as_text()  # and so no TF32
    theirs, ours = (results["sampling"][name] for name in ("pytorch", "stepwise"))
    assert 0 < theirs["logit difference"] < 1e-4
    assert ours["ratio"] == pytest.approx(theirs["median"] / ours["median"])
    assert 0.05 < results["memory"]["20 ops"]["peak GB"] < 5


@pytest.mark.slow
def test_a_launcher_resumes_from_its_parts(run):
    importlib.import_module("experiments.quality").main(run)
    (run.parts / "quality_stg50_heft_0.json").write_text("[1e6]")
    flags = ["--preset=smoke", f"--output_dir={run.folder.parent}"]
    command = [sys.executable, "-m", "experiments.quality", *flags]
    finished = subprocess.run(
        command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=True
    )
    assert "finished" not in finished.stderr
    assert json.loads((run.folder / "quality.json").read_text())["results"]["stg50/heft"] == [[1e6]]


def test_a_part_is_not_reused_for_another_seed_or_other_data(tmp_path):
    launches = [((0,), None), ((1,), None), ((0,), tmp_path), ((0, 1), None)]
    found = [
        runs.Run("smoke", seeds, tmp_path, data).remember("part", lambda n=n: n)
        for n, (seeds, data) in enumerate(launches)
    ]
    assert found == [0, 1, 2, 0]


def test_awkward_targets_worked_by_hand():
    graph = Graph(dict.fromkeys("abcd", 1), [("a", "b", 1), ("a", "c", 1)])
    schedule = Schedule([["a", "d"], ["b"], ["c"], []], 0, 0)
    found = [awkward_targets.AwkwardTarget(graph, name)(schedule) for name in awkward_targets.NAMES]
    np.testing.assert_allclose(found, [1 + 0.6 + 0.6 + 1, 1 + 5 + 1, 1 + 0.7 + 0.7 + 1])


def test_peak_memory_is_the_childs_own():
    small, large = (timing.peak_memory(["-c", f"b'x' * {size}"]) for size in (1, 10**8))
    assert large - small == pytest.approx(10**8, rel=0.1)


@pytest.mark.slow
def test_a_slower_checkout_is_seen_to_be_slower(run, tmp_path):
    shutil.copytree(Path(jaxsched.__file__).parent, tmp_path / "jaxsched")
    with open(tmp_path / "jaxsched/__init__.py", "a") as source:
        source.write("schedule = lambda *_, **__: __import__('time').sleep(1)\n")
    against_release.main(run, tmp_path)
    (row,) = json.loads((run.folder / "against_release.json").read_text())["results"]
    assert row["other, s"] >= 1 > row["this, s"] and float(row["time ratio"]) < 1


@pytest.mark.slow
def test_active_search_and_the_chosen_temperature(run):
    results, _ = launch(dataclasses.replace(run, methods=["networks"]), "learning.active_search")
    gaps = {row["method"]: row["mean gap, %"] for row in results["gaps"]}
    assert (
        gaps["auto"] <= gaps["plain samples"] < min(gaps["plain samples, untrained"], 0)
    )  # to HEFT
    assert len(gaps) == 6
    _, table = launch(run, "paper.chosen_temperature")
    assert len(table) == 3 and all(0.5 < row["over the default's"] < 2 for row in table.values())


def test_a_launchers_help_lists_its_own_flags():
    command = [sys.executable, "-m", "experiments.learning.active_search", "--help"]
    shown = subprocess.run(command, capture_output=True, text=True, check=False).stdout
    assert all(flag in shown for flag in ("--preset", "--checkpoint")) and "--jax_" not in shown


@pytest.mark.slow
def test_robustness_with_active_search(run):
    results, _ = launch(run, "learning.robustness")
    # The same steps add samples to the policy's own, so on the proxy they cannot lose.
    assert results["active search"][0] <= results["policy"][0]
    assert np.shape(results["auto"]) == (5, 1)


@pytest.mark.slow
def test_features_are_timed_in_both_ways(run):
    results, _ = launch(
        dataclasses.replace(run, methods=["reading CSV"]), "features.timings", "features"
    )
    assert all(one["Python, s"] < one["command, s"] for one in results["reading CSV"])


@pytest.mark.parametrize("kind", inputs.WRITERS)
def test_each_generated_file_holds_its_ops(kind, tmp_path):
    inputs.WRITERS[kind](30, tmp_path / "graph")
    assert jaxsched.load_graph(tmp_path / "graph").num_ops == 30 + 2 * (kind == "STG")
