"""Makespan under a limit on live tensors: on the reference cases, and against the limit."""

import dataclasses
from typing import Any

import numpy as np

import jaxsched
from experiments.harness import reference, runs
from experiments.harness.reference import Case
from jaxsched import InputError
from jaxsched.reports.figures import new_figure

_SAMPLERS = ("auto", "list", "heft")


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    cases = reference.lifetimes(run)
    table = [_row(run, number, case) for number, case in enumerate(cases)]
    free = {s: run.remember(f"limits_free_{s}", _solve, run, cases[0], s, None) for s in _SAMPLERS}
    shares = run.choose(smoke=[0.9], cpu=[0.9, 0.8, 0.7, 0.6, 0.55, 0.5])
    curve = [{"method": name, "limit": None, **found} for name, found in free.items()]
    for name in _SAMPLERS:
        for limit in np.multiply(shares, free["list"]["peak"]).round().tolist():
            found = run.remember(f"limits_{name}_{limit}", _solve, run, cases[0], name, limit)
            curve.append({"method": name, "limit": limit, **found})
    results = {"cases": table, "curve": curve}
    run.publish("limits", results, table, curve, makespan_against_memory=_figure(curve))


def _row(run: runs.Run, number: int, case: Case) -> dict[str, Any]:
    limit = case.hardware.memory
    row: dict[str, Any] = {"graph": case.name, "limit": limit}
    for name in _SAMPLERS:
        found = [
            run.remember(f"limits_{number}_{name}_{seed}", _solve, run, case, name, limit, seed)
            for seed in run.seeds
        ]
        gaps = [100 * (one["makespan"] / case.best_known - 1) for one in found if one["makespan"]]
        row[f"{name}: gap, %"] = runs.spread(gaps) if len(gaps) == len(found) else "does not fit"
    return row


def _solve(run: runs.Run, case: Case, sampler: str, limit: Any, seed: int = 0) -> dict[str, Any]:
    """A heuristic's schedule that does not fit is repaired, as any user's is."""
    options: dict[str, Any] = {"sampler": sampler, "seed": seed, "top_k": 1}
    if sampler == "auto":  # in smoke, with the effort that a repair may take
        options |= run.choose(smoke={}, cpu={"time_limit": 10})
    hardware = dataclasses.replace(case.hardware, memory=limit)
    try:
        result = jaxsched.schedule(case.graph, case.num_devices, hardware=hardware, **options)
    except InputError:
        return {"makespan": None, "peak": None}
    return {"makespan": result.best.makespan, "peak": max(result.peak_memory)}


def _figure(curve: list[dict[str, Any]]) -> Any:
    figure, axes = new_figure(7, 4)
    for number, name in enumerate(_SAMPLERS):
        free, *limited = (row for row in curve if row["method"] == name and row["makespan"])
        points = [(row["limit"] / 1e9, row["makespan"]) for row in limited]
        label = name if name == "auto" else f"{name}, repaired"
        axes.plot(*np.reshape(points, (-1, 2)).T, "o-", color=f"C{number}", label=label)
        axes.plot(free["peak"] / 1e9, free["makespan"], "*", color=f"C{number}", markersize=12)
    axes.set(xlabel="limit on each device, GB (stars: the peak with no limit)", ylabel="makespan")
    axes.legend(frameon=False)
    return figure


if __name__ == "__main__":
    runs.launch(main, seeds="0,1,2")
