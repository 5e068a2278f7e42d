"""Plans for the reference tables of layers, over PyTorch's best order with searched cuts."""

import csv
import time
from typing import Any

import numpy as np

import jaxsched
from experiments.harness import reference, runs
from jaxsched.pipelines import plan as plans


def main(run: runs.Run) -> None:
    """Runs the experiment. Its times include compiling, and need an idle machine."""
    results = {
        name: [
            run.remember(f"plans_{name}_{number}_{seed}", _plan, case, seed, name == "recompute")
            for seed in run.seeds
            for number, case in enumerate(_cases(run, name))
        ]
        for name in run.choose(smoke=["reference"], cpu=["reference", "recompute"])
    }
    run.publish("plans", results, *map(_table, results.values()))


def _table(results: list[dict[str, Any]]) -> runs.Table:
    columns = [name for name, value in results[0].items() if isinstance(value, float)]
    mean = {"model": "mean"} | {name: np.mean([row[name] for row in results]) for name in columns}
    return [row | {name: f"{row[name]:.3f}" for name in columns} for row in [*results, mean]]


def _cases(run: runs.Run, name: str) -> list[dict[str, Any]]:
    if run.preset == "smoke":
        layers = [{"name": n, "forward": t, "backward": t} for n, t in enumerate([1, 1, 1, 3])]
        links = {"latency": 0, "bandwidth": 1, "memory": 1}
        return [
            {
                "file": "generated",
                "layers": layers,
                "devices": 2,
                "microbatches": 4,
                "tuned": 30,
                **links,
            }
        ]
    rows = csv.DictReader(reference.path(run, f"layers/{name}.csv").read_text("utf-8").splitlines())
    return [row | {"layers": reference.path(run, f"layers/{row['file']}")} for row in rows]


def _plan(case: dict[str, Any], seed: int, recompute: bool) -> dict[str, Any]:
    fields: dict[str, Any] = {
        name: float(case[name]) for name in ("latency", "bandwidth", "memory")
    }
    devices, microbatches, tuned = (
        int(case["devices"]),
        int(case["microbatches"]),
        float(case["tuned"]),
    )
    options: dict[str, Any] = {"microbatches": microbatches, "seed": seed, "recompute": recompute}
    began = time.perf_counter()
    plan = jaxsched.plan_pipeline(
        case["layers"], devices, hardware=jaxsched.Hardware(**fields), **options
    )
    seconds = time.perf_counter() - began
    usual = {"even 1F1B": plans.usual(plan).makespan / tuned}
    hand_made = [one for one in (plan, *plan.alternatives) if one.source != "search"]
    return {
        "model": case["file"].removesuffix(".csv"),
        "devices": devices,
        "microbatches": microbatches,
        **({"every block": float(case["all_blocks"]) / tuned} if recompute else usual),
        "hand-made": hand_made[0].makespan / tuned,
        "plan": plan.makespan / tuned,
        "plan, queued": plan.queued_makespan / tuned,
        "hand-made, queued": min(one.queued_makespan for one in hand_made) / tuned,
        "lower bound": plans.lower_bound(plan) / tuned,
        "seconds": seconds,
    }


if __name__ == "__main__":
    runs.launch(main)
