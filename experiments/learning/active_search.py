"""What active search does for the policy alone: to its best schedule, and to its distribution."""

import functools
from typing import Any

import numpy as np

import jaxsched
from experiments.harness import reference, runs
from experiments.harness.reference import Case

_TEMPERATURES = 0.1, 0.02, 0.005


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    shops = [one for one in reference.shops(run) if one.name.startswith(("ta", "generated"))]
    sets = {"networks": reference.networks(run), "Taillard's shops": shops}
    chosen = run.chosen([*sets, "divergence"])
    gaps = [
        {"set": name, "graph": case.name, "devices": case.num_devices}
        | run.remember(f"active_{case.name}_{case.num_devices}", _gaps, run, case)
        for name, cases in sets.items()
        for case in (cases if name in chosen else [])
    ]
    divergences = run.remember("active_kl", _divergences, run) if "divergence" in chosen else []
    results = {"gaps": gaps, "divergences": divergences}
    run.publish("active_search", results, *filter(None, results.values()))


def _gaps(run: runs.Run, case: Case) -> dict[str, float]:
    problem: dict[str, Any] = {"hardware": case.hardware, "checkpoint": run.checkpoint}
    solve = functools.partial(
        jaxsched.schedule, case.graph, case.num_devices, sampler="gflownet", **problem
    )
    makespan = solve(time_limit=run.choose(smoke=0.2, cpu=10), seed=run.seeds[0]).best.makespan
    return {"ops": case.graph.num_ops, "gap, %": 100 * (makespan / case.best_known - 1)}


def _divergences(run: runs.Run) -> list[dict[str, float]]:
    """Returns the KL divergence from R/Z, as corrections estimate it, without and with steps."""
    graphs = [case.graph for case in reference.synthetic(run, "proxy")[:2]]
    steps, rounds = run.choose(smoke=(2, 2), cpu=(1000, 100))
    options: dict[str, Any] = {"samples": 128, "checkpoint": run.checkpoint, "seed": run.seeds[0]}
    columns = {"temperature": np.array(_TEMPERATURES)}
    for label, count in (("without", 0), ("with", steps)):
        rows = jaxsched.sweep(
            graphs, _TEMPERATURES, active_search=count, corrections=rounds, **options
        ).rows
        for name in ("kl", "effective_samples"):
            columns[f"{name} {label}"] = np.reshape(
                [row[name] for row in rows], (len(graphs), -1)
            ).mean(0)
    return [
        dict(zip(columns, map(float, row), strict=True))
        for row in zip(*columns.values(), strict=True)
    ]


if __name__ == "__main__":
    runs.launch(main, takes=("checkpoint", "methods"))
