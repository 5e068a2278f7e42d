"""The paper's protocol: how each method is trained, sampled and scored. All train on the proxy."""

import dataclasses
import functools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsched
from experiments import networks
from experiments.harness import Run, Table, spread
from jaxsched import Graph, ModelConfig, Result, TrainConfig
from jaxsched.datasets import families, variation
from jaxsched.models.policy import Policy
from jaxsched.samplers import ppo
from jaxsched.training import weights

NUM_DEVICES = 4
TEMPERATURE = 0.005
METHODS = ("list", "random_list", "brkga", "ppo", "untrained", "cached", "stepwise")
_SMOKE_OPS = 20


class Setting(NamedTuple):
    """What to train on and test on."""

    name: str
    training: Sequence[Graph]
    ops: tuple[int, int]  # the sizes of the training graphs, or of their sub-graphs
    test: Sequence[Graph]
    steps: int  # at the `cpu` preset


def single_graph(run: Run) -> Setting:
    """Section 5.1: one real graph, for both training and testing."""
    graph = _network(run, networks.SINGLE)
    return Setting("single", [graph], (graph.num_ops, graph.num_ops), [graph], steps=400)


def random_graphs(run: Run) -> Setting:
    """Section 5.2: train on two families, and test on other graphs from all five."""
    ops, training, test = run.choose(smoke=(_SMOKE_OPS, 2, 1), cpu=(50, 500, 10))
    return Setting(
        "random",
        _generate(families.PAPER_FAMILIES[:2], training, ops, seed=1),
        (ops, ops),
        _generate(families.PAPER_FAMILIES, test, ops, seed=2),
        steps=600,
    )


def real_networks(run: Run) -> Setting:
    """Section 5.3: train on sub-graphs of eight networks, and test on four others."""
    training, test = (
        [_network(run, name) for name in names] for names in (networks.TRAINING, networks.UNSEEN)
    )
    return Setting(
        "real", training, run.choose(smoke=(10, _SMOKE_OPS), cpu=(25, 75)), test, steps=400
    )


def config(run: Run, setting: Setting, method: str, seed: int) -> TrainConfig:
    """Returns the training run of `cached`, `stepwise`, `ppo` or `trajectory_balance`."""
    full_size = ModelConfig("stepwise", layers=4, width=256, heads=10, head_size=64)
    steps, groups, trajectories = run.choose(
        smoke=(3, 1, 8), cpu=(setting.steps, 2, 32), paper=(20_000, 1, 100)
    )
    model = run.choose(smoke=ModelConfig(), cpu=ModelConfig(), paper=full_size)
    if method == "cached":
        model = ModelConfig()
    elif method == "stepwise":
        small = ModelConfig("stepwise", layers=1, width=32, head_size=4)
        model, steps, groups, trajectories = run.choose(
            smoke=(small, 3, 1, 4),
            cpu=(small, setting.steps // 2, 1, 8),
            paper=(full_size, steps, 1, 100),
        )
    common = TrainConfig(
        steps=steps,
        seed=seed,
        model=model,
        graphs_per_step=groups,
        trajectories=trajectories,
        learning_rate=run.choose(smoke=1e-3, cpu=3e-3, paper=1e-3),
        min_temperature=0.01,
        max_temperature=1.0,
        mix="proxy",
        min_ops=setting.ops[0],
        max_ops=setting.ops[1],
        num_devices=NUM_DEVICES,
    )
    if method == "ppo":
        sigma = ppo.TEMPERATURE
        return dataclasses.replace(
            common, loss="ppo", learning_rate=1e-3, min_temperature=sigma, max_temperature=sigma
        )
    return dataclasses.replace(common, loss=method) if method == "trajectory_balance" else common


def flagship(run: Run) -> str:
    """Returns the GFlowNet that the figures and ablations use."""
    return run.choose(smoke="cached", cpu="cached", paper="stepwise")


def trained(run: Run, setting: Setting, method: str, seed: int) -> Path:
    """Returns a method's weights, after training or resuming as needed."""
    folder = run.folder / "training" / f"{setting.name}_{method}_{seed}"
    if method == "untrained":
        folder.mkdir(parents=True, exist_ok=True)
        weights.save(
            Policy.untrained(ModelConfig(), jax.random.key(seed)), folder / weights.FILE_NAME
        )
        return folder / weights.FILE_NAME
    return jaxsched.train(folder, config(run, setting, method, seed), graphs=setting.training)


def training_speedups(run: Run, setting: Setting, method: str, seed: int) -> list[float]:
    """Returns the mean speedup of each training batch."""
    log = trained(run, setting, method, seed).with_name("metrics.jsonl")
    return [json.loads(line)["speedup"] for line in log.read_text().splitlines()]


def candidates(run: Run, setting: Setting, method: str, seed: int) -> list[Result]:
    """Returns the best 100 of 1,000 samples for each test graph."""
    options: dict[str, Any] = {"sampler": method}
    if method not in ("list", "random_list", "brkga"):
        options = {
            "sampler": "ppo" if method == "ppo" else "gflownet",
            "checkpoint": trained(run, setting, method, seed),
            "temperature": ppo.TEMPERATURE if method == "ppo" else TEMPERATURE,
        }
    few = method == "stepwise" and len(setting.test) > 1  # its samples cost a hundred times more
    samples = run.choose(smoke=32, cpu=256 if few else 1000, paper=1000)
    return [
        jaxsched.schedule(graph, NUM_DEVICES, samples=samples, seed=seed, **options)
        for graph in setting.test
    ]


def scores(run: Run, setting: Setting, method: str, seed: int) -> list[dict[str, float]]:
    """Returns `jaxsched.evaluate` for each test graph. The seed also draws the noisy runtimes."""

    def compute() -> list[dict[str, float]]:
        return [
            jaxsched.evaluate(result, seed=seed)
            for result in candidates(run, setting, method, seed)
        ]

    return run.remember(f"{setting.name}_{method}_{seed}", compute)


def compare(
    run: Run, setting: Setting, methods: Sequence[str], columns: Sequence[str]
) -> tuple[Any, Table]:
    """Returns all scores, and a table of their means over graphs with the spread over seeds."""
    results = {m: [scores(run, setting, m, seed) for seed in run.seeds] for m in methods}
    table = []
    for method, by_seed in results.items():
        means = {c: [np.mean([row[c] for row in rows]) for rows in by_seed] for c in columns}
        cells = {
            c: spread(values, 1 if c in ("ged", "d_inv", "d_sen") else 3)
            for c, values in means.items()
        }
        table.append({"method": method, **cells})
    return results, table


def _network(run: Run, name: str) -> Graph:
    graph = networks.load(name)
    return variation.subgraph(
        graph, run.choose(smoke=_SMOKE_OPS, cpu=graph.num_ops), np.random.default_rng(0)
    )


@functools.cache
def _generate(names: tuple[str, ...], each: int, ops: int, seed: int) -> list[Graph]:
    rng = np.random.default_rng([2023, seed])
    return [families.random_graph(name, ops, rng) for name in names for _ in range(each)]
