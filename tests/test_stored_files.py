"""Files that a release wrote stay readable. Add a folder for a new version; never edit one."""

import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import chex
import numpy as np
import pytest
from jax import lax

import jaxsched
from jaxsched.gflownet.policies import weights
from jaxsched.problem.graph import fingerprint
from jaxsched.problem.result import FORMAT_VERSION
from tests import oracles

STORED, VERSION_2, VERSION_3, VERSION_4, VERSION_5, VERSION_6 = (
    Path(__file__).parent / f"stored/v{n}" for n in "123456"
)


def assert_whole(result, path):
    content = json.loads(path.read_text())
    assert result.to_dict().items() >= (content | {"format_version": FORMAT_VERSION}).items()


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED, tmp_path / "v1")


def test_graph_and_result(stored, diamond):
    assert jaxsched.load_graph(stored / "graph.json") == diamond
    result = jaxsched.load_result(stored / "result.json", diamond)
    oracles.check_result(result, diamond, jaxsched.Hardware(latency=0.5))
    assert_whole(result, stored / "result.json")


def test_plan():
    plan = jaxsched.load_plan(STORED / "plan.json")
    content = json.loads((STORED / "plan.json").read_text()) | {"format_version": 2}
    for record in (content, *content["alternatives"]):
        record["recomputed"] = []
    assert plan.to_dict().items() >= content.items()
    assert plan.alternatives and plan.microbatches == 2


def test_a_plan_that_recomputes():
    path = STORED.with_name("v2") / "plan.json"
    plan = jaxsched.load_plan(path)
    assert plan.to_dict().items() >= json.loads(path.read_text()).items() and plan.recomputed


def test_measurement_log(stored, diamond):
    search = jaxsched.Search(diamond, 2, sampler="list", search="top_k", log=stored / "log.jsonl")
    assert [m.measured for m in search.result().measurements] == [6.5, None, 6.25]


def test_a_log_outlives_the_prices_of_a_traced_graph_but_not_its_shapes(stored):
    def search(width, log):
        def add_rows(table, row):
            picked = lax.dynamic_slice_p.bind(table, row, slice_sizes=(width,))
            return lax.add(picked, lax.sin(lax.slice(table, (0,), (width,))))

        graph = jaxsched.Graph.from_jax(add_rows, np.ones(1000, np.float32), np.int32(0))
        return jaxsched.Search(graph, 2, sampler="list", search="top_k", log=stored / log)

    with pytest.warns(UserWarning, match="priced differently"):
        result = search(4, "traced_log.jsonl").result()
    assert [m.measured for m in result.measurements] == [4, 2, 3]
    search(4, "new.jsonl")
    with pytest.raises(jaxsched.InputError, match="another graph"):
        search(8, "new.jsonl")


def test_weights_and_training_run(stored, diamond):
    before = weights.load(stored / "run/policy.npz")
    (stored / "run/policy.npz").unlink()
    model = jaxsched.ModelConfig(layers=1, width=4, head_size=1)
    config = jaxsched.TrainConfig(
        steps=1, model=model, graphs_per_step=1, trajectories=2, num_devices=2
    )
    path = jaxsched.train(stored / "run", config, graphs=[diamond])
    chex.assert_trees_all_equal(weights.load(path), before)
    assert (stored / "run/metrics.jsonl").read_text() == (STORED / "run/metrics.jsonl").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cached", "stepwise"])
def test_old_weights_sample_as_they_did(name, graph, layout):
    path = STORED / ("run/policy.npz" if name == "cached" else "stepwise.npz")
    options = {"sampler": "gflownet", "samples": 32, "top_k": 3, "temperature": 0.05}
    result = jaxsched.schedule(graph, 3, checkpoint=path, **options)
    then = json.loads((STORED / "samples.json").read_text())[name]
    assert [candidate.devices for candidate in result.candidates] == then


def test_an_old_run_is_not_taken_for_one_with_newer_settings(stored, diamond):
    settings = json.loads((stored / "run/run.json").read_text())
    model = jaxsched.ModelConfig(**settings["model"])
    config = jaxsched.TrainConfig(
        steps=1, model=model, graphs_per_step=1, trajectories=2, num_devices=2, as_published=True
    )
    with pytest.raises(jaxsched.InputError, match="as_published=False, not True"):
        jaxsched.train(stored / "run", config, graphs=[diamond])


def test_weights_and_training_run_of_version_2(tmp_path, diamond):
    run = shutil.copytree(VERSION_2 / "run", tmp_path / "run")
    before = weights.load(run)
    (run / "policy.npz").unlink()
    model = jaxsched.ModelConfig("stepwise", layers=1, width=4, head_size=1, features="relative")
    config = jaxsched.TrainConfig(
        steps=1, model=model, graphs_per_step=1, trajectories=2, as_published=True
    )
    assert before.config.features == "relative"
    chex.assert_trees_all_equal(weights.load(jaxsched.train(run, config, graphs=[diamond])), before)


@pytest.mark.slow
def test_an_old_run_of_the_cached_policy_trains_on(stored, diamond):
    settings = json.loads((stored / "run/run.json").read_text()) | {"steps": 2}
    (stored / "run/run.json").write_text(json.dumps(settings))
    model = jaxsched.ModelConfig(**settings["model"])
    config = jaxsched.TrainConfig(
        steps=2, model=model, graphs_per_step=1, trajectories=2, num_devices=2
    )
    for _ in range(2):  # the second reads the checkpoint that the first wrote
        jaxsched.train(stored / "run", config, graphs=[diamond])
    assert len((stored / "run/metrics.jsonl").read_text().splitlines()) == 2


def test_graph_and_result_of_version_2():
    graph = jaxsched.load_graph(VERSION_2 / "graph.json")
    runtimes = {"decode": {"cpu": 4}, "conv": {"gpu": 1, "cpu": 9}, "save": {2: 0.5}}
    edges = [("decode", "conv", 4096), ("conv", "save")]
    assert graph == jaxsched.Graph(runtimes, edges, memory={"conv": 3e9})
    result = jaxsched.load_result(VERSION_2 / "result.json", graph)
    assert result.hardware == jaxsched.Hardware(
        kinds=("gpu", "gpu", "cpu"), memory=16e9, lifetimes=False
    )
    oracles.check_result(result, graph, result.hardware)
    assert_whole(result, VERSION_2 / "result.json")


@pytest.mark.parametrize(("folder", "overhead"), [(VERSION_3, 0), (VERSION_4, 0.25)])
def test_results_of_versions_3_and_4(diamond, folder, overhead):
    result = jaxsched.load_result(folder / "result.json", diamond)
    assert result.hardware.overhead == overhead
    assert overhead or result.best.devices == result.estimate.devices
    assert_whole(result, folder / "result.json")


@pytest.mark.parametrize(
    ("folder", "sharpness"),
    [(VERSION_3, math.exp(10)), (VERSION_4, 150), (VERSION_5, 150), (VERSION_6, 150)],
)
def test_weights_and_training_runs_from_version_3_on(tmp_path, folder, sharpness):
    run = shutil.copytree(folder / "run", tmp_path / "run")
    before = weights.load(run)
    assert before.config.max_sharpness == sharpness
    (run / "policy.npz").unlink()
    config = jaxsched.TrainConfig(
        steps=1,
        model=jaxsched.ModelConfig(layers=1, width=4, head_size=1, max_sharpness=150),
        graphs_per_step=1,
        trajectories=2,
        hardware=jaxsched.Hardware(kinds=("gpu", "gpu", "cpu"), memory=16e9),
    )
    path = jaxsched.train(run, config, graphs=[jaxsched.load_graph(VERSION_2 / "graph.json")])
    chex.assert_trees_all_equal(weights.load(path), before)


@pytest.mark.slow
def test_a_damaged_training_run_gets_one_message(stored):
    for path in (stored / "run/checkpoints/1").rglob("d/*"):
        path.write_bytes(b"damaged")
    flags = "--output_dir=run --graphs=graph.json --steps=1 --graphs_per_step=1 --trajectories=2"
    flags += " --num_devices=2 --layers=1 --width=4 --head_size=1"
    command = [sys.executable, "-m", "jaxsched", "train", *flags.split()]
    finished = subprocess.run(command, cwd=stored, capture_output=True, text=True)
    assert finished.returncode == 2
    assert ["is damaged" in line for line in finished.stderr.splitlines()] == [True]


@pytest.mark.slow
def test_a_checkpoint_that_cannot_be_written_gets_one_message(stored):
    settings = json.loads((stored / "run/run.json").read_text()) | {"steps": 2}
    (stored / "run/run.json").write_text(json.dumps(settings))
    flags = "--output_dir=run --graphs=graph.json --steps=2 --graphs_per_step=1 --trajectories=2"
    flags += " --num_devices=2 --layers=1 --width=4 --head_size=1"
    code = """if True:
        import resource
        from jaxsched.cli import main
        from jaxsched.gflownet.training.checkpoints import RunFolder
        save = RunFolder.save
        RunFolder.save = lambda *a: (resource.setrlimit(resource.RLIMIT_FSIZE, (99, 99)), save(*a))
        main.main()"""
    command = [sys.executable, "-c", code, "train", *flags.split()]
    finished = subprocess.run(command, cwd=stored, capture_output=True, text=True)
    assert finished.returncode == 2
    assert ["File too large" in line for line in finished.stderr.splitlines()] == [True]


def test_a_graph_of_version_3_and_a_result_of_version_5():
    graph = jaxsched.load_graph(VERSION_3 / "graph.json")
    assert graph.output_sizes.tolist() == [5, 2, 6, 3]
    result = jaxsched.load_result(VERSION_5 / "result.json", graph)
    assert result.hardware == jaxsched.Hardware(bandwidth=4, memory=12, lifetimes=True)
    oracles.check_result(result, graph, result.hardware)
    assert_whole(result, VERSION_5 / "result.json")


def test_a_graph_of_version_4_and_a_result_of_version_6():
    graph = jaxsched.load_graph(VERSION_4 / "graph.json")
    expected = {"output_size": {"a": 2, "b": 3}, "shared_memory": [(5, ["a", "b"])]}
    assert graph == jaxsched.Graph({"a": 1, "b": 2}, **expected)
    result = jaxsched.load_result(VERSION_6 / "result.json", graph)
    assert (result.hardware, result.reused) == (jaxsched.Hardware(memory=20), 1)
    assert_whole(result, VERSION_6 / "result.json")


def test_a_log_of_version_2(tmp_path):
    graph, log = (
        jaxsched.load_graph(VERSION_4 / "graph.json"),
        shutil.copy(VERSION_2 / "log.jsonl", tmp_path),
    )
    search = jaxsched.Search(graph, 2, sampler="list", search="top_k", log=log)
    assert [m.measured for m in search.result().measurements] == [2]


def test_a_result_and_a_log_open_though_their_schedules_no_longer_fit(tmp_path):
    graph = jaxsched.Graph(
        dict.fromkeys("abc", 1), [("a", "b", 90), ("b", "c", 1)], memory={"c": 90}
    )
    entry = {"devices": [list("abc"), []], "measured": 1.0, "makespan": 3.0, "speedup": 1.0}
    hardware = {"memory": 100, "lifetimes": True}
    stored = {"format_version": 5, "num_devices": 2, "hardware": hardware, "lower_bound": 3}
    (tmp_path / "result.json").write_text(json.dumps(stored | {"candidates": [entry]}))
    assert jaxsched.load_result(tmp_path / "result.json", graph).peak_memory == [181, 0]
    header = {"format_version": 1, "graph": fingerprint(graph), "num_devices": 2}
    (tmp_path / "log").write_text(f"{json.dumps(header)}\n{json.dumps(entry)}\n")
    options = {"hardware": jaxsched.Hardware(**hardware), "sampler": "list", "search": "top_k"}
    result = jaxsched.Search(graph, 2, log=tmp_path / "log", **options).result()
    assert len(result.measurements) == 1 and max(result.peak_memory) <= 100


def test_a_training_run_of_version_7(tmp_path, diamond):
    run = shutil.copytree(STORED.with_name("v7") / "run", tmp_path / "run")
    before = weights.load(run)
    (run / "policy.npz").unlink()
    model = jaxsched.ModelConfig(layers=1, width=4, head_size=1)
    config = jaxsched.TrainConfig(
        steps=1, model=model, graphs_per_step=1, trajectories=2, num_devices=2
    )
    path = jaxsched.train(
        run, config, graphs=[diamond], log_reward=lambda _, drawn, sigma: -drawn.makespan / sigma
    )
    chex.assert_trees_all_equal(weights.load(path), before)
