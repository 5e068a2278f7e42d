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
    results = [
        run.remember(f"plans_{number}_{seed}", _plan, case, seed)
        for seed in run.seeds
        for number, case in enumerate(_cases(run))
    ]
    columns = [name for name, value in results[0].items() if isinstance(value, float)]
    mean = {"model": "mean"} | {name: np.mean([row[name] for row in results]) for name in columns}
    table = [row | {name: f"{row[name]:.3f}" for name in columns} for row in [*results, mean]]
    run.publish("plans", results, table)


def _cases(run: runs.Run) -> list[dict[str, Any]]:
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
    rows = csv.DictReader(
        reference.path(run, "layers/reference.csv").read_text("utf-8").splitlines()
    )
    return [row | {"layers": reference.path(run, f"layers/{row['file']}")} for row in rows]


def _plan(case: dict[str, Any], seed: int) -> dict[str, Any]:
    fields: dict[str, Any] = {
        name: float(case[name]) for name in ("latency", "bandwidth", "memory")
    }
    devices, microbatches, tuned = (
        int(case["devices"]),
        int(case["microbatches"]),
        float(case["tuned"]),
    )
    options: dict[str, Any] = {"microbatches": microbatches, "seed": seed}
    began = time.perf_counter()
    plan = jaxsched.plan_pipeline(
        case["layers"], devices, hardware=jaxsched.Hardware(**fields), **options
    )
    seconds = time.perf_counter() - began
    hand_made = (one for one in (plan, *plan.alternatives) if one.source != "search")
    return {
        "model": case["file"].removesuffix(".csv"),
        "devices": devices,
        "microbatches": microbatches,
        "even 1F1B": plans.usual(plan).makespan / tuned,
        "hand-made": next(hand_made).makespan / tuned,
        "plan": plan.makespan / tuned,
        "lower bound": plans.lower_bound(plan) / tuned,
        "seconds": seconds,
    }


if __name__ == "__main__":
    runs.launch(main)
