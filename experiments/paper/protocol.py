"""Scores methods as the paper's tables do."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

import jaxsched
from experiments.harness.runs import Run, Table, spread
from experiments.paper import candidates, presets, targets
from experiments.paper.settings import Setting

ANY_DEVICE = "list, any free device"
CONTROLS = (ANY_DEVICE, "list", "random_list", "brkga", "uniform", "metropolis", "default")
METHODS = (*CONTROLS, "ppo", "ppo, paper's form", "gflownet", presets.DEEP)
DIVERSITY = ("ged", "d_inv", "d_sen")


def scores(run: Run, setting: Setting, method: str, seed: int) -> list[dict[str, float]]:
    """Returns the speedups and diversity on each test graph."""

    def compute() -> list[dict[str, float]]:
        calibrated = targets.calibrate(run, setting.name, setting.test)
        if method == ANY_DEVICE:
            return [_of_one_list_schedule(graph, calibrated) for graph in setting.test]
        return [
            jaxsched.evaluate(result, targets=[])
            | {one.name: one.best_speedup(result.graph, result.candidates) for one in calibrated}
            for result in candidates.find(run, setting, method, seed)
        ]

    return run.remember(f"{setting.name}_{method}_{seed}", compute)


def _of_one_list_schedule(
    graph: jaxsched.Graph, calibrated: Sequence[targets.Target]
) -> dict[str, float]:
    """Returns the scores that a single draw can expect."""
    drawn = targets.list_schedules(graph)
    on_proxy = dict.fromkeys(("best", "mean"), drawn[0].speedup) | dict.fromkeys(DIVERSITY, 0.0)
    return on_proxy | {one.name: float(one.speedups(graph, drawn).mean()) for one in calibrated}


def compare(
    run: Run, setting: Setting, methods: Sequence[str], columns: Sequence[str]
) -> tuple[Any, Table]:
    """Returns all scores, and a table of their means over graphs with the spread over seeds."""
    results = {
        m: [scores(run, setting, m, seed) for seed in presets.seeds(run, setting, m)]
        for m in run.chosen(methods)
    }
    table = []
    for method, by_seed in results.items():
        means = {c: [np.mean([row[c] for row in rows]) for rows in by_seed] for c in columns}
        cells = {c: spread(values, 1 if c in DIVERSITY else 3) for c, values in means.items()}
        table.append({"method": method, **cells})
    return results, table


def calibration(run: Run, setting: Setting) -> Table:
    """Returns the strength of each target."""
    return [{one.name: one.strength for one in targets.calibrate(run, setting.name, setting.test)}]


def training_speedups(run: Run, setting: Setting, method: str, seed: int) -> list[float]:
    """Returns the mean speedup of each training batch."""
    log = candidates.trained(run, setting, method, seed).with_name("metrics.jsonl")
    return [json.loads(line)["speedup"] for line in log.read_text().splitlines()]
