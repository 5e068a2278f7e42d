"""What the policy is worth where hand-offs have an overhead, and how many `auto` makes without."""

import dataclasses
from typing import Any

import numpy as np

import jaxsched
from experiments.harness import reference, runs
from experiments.harness.reference import Case
from experiments.peers import noisy_heft
from jaxsched.problem.schedule import count_hand_offs


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    untrained = runs.untrained_weights(run)
    alone = {"sampler": "gflownet", "samples": run.choose(smoke=32, cpu=256)}
    methods: dict[str, dict[str, Any]] = {
        "auto": {},
        "auto, untrained policy": {"checkpoint": untrained},
        "auto, no policy": {"sampler": noisy_heft.sample, "checkpoint": None},
        "policy alone": alone,
        "untrained policy alone": alone | {"checkpoint": untrained},
        "list": {"sampler": "list", "checkpoint": None},
        "heft": {"sampler": "heft", "checkpoint": None},
    }
    methods = {name: methods[name] for name in run.chosen(methods)}
    cases = reference.overheads(run)
    gaps = {
        name: [run.remember(f"hand_offs_{name}_{s}", _gaps, run, cases, how, s) for s in run.seeds]
        for name, how in methods.items()
    }
    free = [run.remember(f"hand_offs_free_{i}", _free, run, case) for i, case in enumerate(cases)]
    table = [
        {"method": name, "mean gap, %": runs.spread(np.mean(found, axis=1))}
        for name, found in gaps.items()
    ]
    run.publish("hand_offs", {"gaps": gaps, "without overhead": free}, table, free)


def _solve(run: runs.Run, case: Case, **options: Any) -> jaxsched.Schedule:
    usual = {"samples": run.choose(smoke=32, cpu=1000), "checkpoint": run.checkpoint}
    options = {"hardware": case.hardware, **usual, **options}
    return jaxsched.schedule(case.graph, case.num_devices, top_k=1, **options).best


def _gaps(run: runs.Run, cases: list[Case], options: dict[str, Any], seed: int) -> list[float]:
    return [100 * (_solve(run, c, seed=seed, **options).makespan / c.best_known - 1) for c in cases]


def _free(run: runs.Run, case: Case) -> dict[str, Any]:
    """Returns a row of makespans for `case` without its overhead."""
    row: dict[str, Any] = {"graph": case.name, "devices": case.num_devices}
    hardware = dataclasses.replace(case.hardware, overhead=0)
    for sampler in ("list", "auto"):
        best = _solve(run, case, hardware=hardware, sampler=sampler, seed=run.seeds[0])
        row[f"{sampler}, makespan"] = best.makespan
        row[f"{sampler}, hand-offs"] = count_hand_offs(case.graph, best.devices)
    return row


if __name__ == "__main__":
    runs.launch(main, seeds="0,1,2,3,4", takes=("checkpoint", "methods"))
