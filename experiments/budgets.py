"""The gap to the best known schedules against seconds, over whole sets and beside the peers.

Compilation is left out of all times. Run it on an idle machine.
"""

import functools
import importlib.util
import itertools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxsched
from experiments.harness import reference, runs
from experiments.harness.reference import Case
from experiments.peers import annealer, saga_schedulers
from jaxsched.reports.figures import new_figure
from jaxsched.samplers import pools
from jaxsched.samplers.cpsat import solver as cpsat
from jaxsched.samplers.interface import Job, Request

Point = tuple[float, float]  # seconds and makespan
Limit = float | None  # in seconds; None stands for what `auto` takes by default

_LIMITS: dict[str, dict[str, list[Limit]]] = {
    "networks": {
        "auto": [None, 3, 30],
        "auto, untrained": [None, 3],
        "annealing": [None, 3],
        "CP-SAT": [3],
    },
    "shops": {
        "auto": [None, 1, 10],
        "auto, untrained": [None, 1],
        "annealing": [1],
        "CP-SAT": [1, 10],
    },
    "pipelines": {"auto": [None]},
}
_SAMPLERS = {
    "networks": ("list", "heft", "random_list", "gflownet"),
    "shops": ("list", "heft", "gflownet"),
    "pipelines": ("list", "heft"),
}
# The annealer gets the best of these on each set, for each budget.
_COOLINGS = [annealer.Cooling(hot, hot / 20) for hot in (0.01, 0.04, 0.15, 0.5)]
_SAGA_PATIENCE = 20


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    figure, panels = new_figure(12, 3.8, len(_LIMITS))
    results, tables = {}, []
    for name, axes in zip(_LIMITS, panels, strict=True):
        cases = getattr(reference, name)(run)
        results[name] = curves = _measure(run, name, cases)
        tables += [_by_method(cases, curves), _by_case(cases, curves)]
        axes.set_yscale("symlog", linthresh=1)
        for method, curve in curves.items():
            means = [
                (np.mean(points, 0)[0], _gaps(cases, points).mean()) for points in curve.values()
            ]
            axes.plot(*np.transpose(means), "o-", label=method, color=f"C{_colour(method)}")
        axes.set(xscale="log", xlabel="mean seconds", ylabel="mean gap, %", title=name)
        axes.yaxis.set_major_formatter("{x:g}")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    run.publish("budgets", results, *tables, gap_against_seconds=figure)


def _measure(run: runs.Run, name: str, cases: list[Case]) -> dict[str, dict[str, list[Point]]]:
    """Returns a point for each case, by method and limit."""

    def part(label: str, solve: Callable[..., Point], *columns: list[Any]) -> list[Point]:
        rows = list(zip(cases, *columns, strict=True))
        return run.remember(f"budgets_{name}_{label}", lambda: list(itertools.starmap(solve, rows)))

    seed, samples = run.seeds[0], run.choose(smoke=32, cpu=1000)
    ours = functools.partial(_ours, seed=seed, samples=samples)
    default = part("auto_None", ours)
    curves: dict[str, dict[str, list[Point]]] = {}
    for method, limits in _LIMITS[name].items():
        for limit in run.choose(smoke=limits[:1], cpu=limits):
            seconds = [run.choose(smoke=0.1, cpu=limit or taken) for taken, _ in default]
            label = f"{method}_{limit}"
            if method == "annealing":
                solvers = {c.hot: functools.partial(_annealed, c, seed) for c in _COOLINGS}
                tried = [part(f"{label}_{hot}", solve, seconds) for hot, solve in solvers.items()]
                points = min(tried, key=lambda points: _gaps(cases, points).mean())
            elif method == "CP-SAT":
                points = part(label, functools.partial(_solved, seed), seconds)
            else:
                checkpoint = None if method == "auto" else runs.untrained_weights(run)
                points = part(
                    label, functools.partial(ours, time_limit=limit, checkpoint=checkpoint)
                )
            curves.setdefault(method, {})[f"{limit} s" if limit else "default"] = points
    for sampler in _SAMPLERS[name]:
        curves[sampler] = {"default": part(sampler, functools.partial(ours, sampler=sampler))}
    if name == "networks" and (run.preset != "smoke" or importlib.util.find_spec("saga")):
        curves["best of SAGA"] = {"default": part("saga", functools.partial(_best_of_saga, {}))}
    return curves


def _ours(case: Case, **options: Any) -> Point:
    def solve(**changes: Any) -> float:
        given: dict[str, Any] = options | changes | {"hardware": case.hardware, "top_k": 1}
        return jaxsched.schedule(case.graph, case.num_devices, **given).best.makespan

    solve(time_limit=options.get("time_limit") and min(options["time_limit"], 3))  # compiles
    began = time.perf_counter()
    makespan = solve()
    return time.perf_counter() - began, makespan


def _annealed(cooling: annealer.Cooling, seed: int, case: Case, seconds: float) -> Point:
    """It starts from HEFT, whose time is not counted."""
    start = jaxsched.schedule(case.graph, case.num_devices, hardware=case.hardware, sampler="heft")
    return seconds, annealer.anneal(case.graph, case.machine, start.best, seconds, cooling, seed)


def _solved(seed: int, case: Case, seconds: float) -> Point:
    """All eight workers run freely. Building the model and its first schedule counts too."""
    job = Job(case.graph, case.machine, time_limit=seconds)
    solver = cpsat.repeatable_solver(job, seed)
    solver.parameters.interleave_search = False
    pool = cpsat.search(solver, job, job.nominal, Request(1, seed))
    return seconds, pools.to_schedules(job, pools.best(job, pool, 1))[0].makespan


def _best_of_saga(gave_up_at: dict[str, int], case: Case) -> Point:
    """The best for this very graph, at the time of that one alone.

    A scheduler that fails or is too slow is not tried on larger graphs.
    """
    outcomes, ops = [], case.graph.num_ops
    for name in saga_schedulers.NAMES:
        if ops < gave_up_at.get(name, np.inf):
            if outcome := saga_schedulers.run(name, case.graph, case.machine, _SAGA_PATIENCE):
                outcomes.append(outcome)
            else:
                gave_up_at[name] = ops
    return min(outcomes, key=lambda outcome: outcome.makespan)


def _gaps(cases: list[Case], points: list[Point]) -> np.ndarray:
    return 100 * (np.array(points)[:, 1] / [case.best_known for case in cases] - 1)


def _by_method(cases: list[Case], curves: dict[str, dict[str, list[Point]]]) -> runs.Table:
    is_brandimarte = [case.name.startswith("mk") for case in cases]
    rows = []
    for method, curve in curves.items():
        for budget, points in curve.items():
            gaps, seconds = _gaps(cases, points), np.mean(points, axis=0)[0]
            row = {"method": method, "budget": budget, "seconds": f"{seconds:.2f}"}
            row |= {"mean gap, %": f"{gaps.mean():.2f}", "worst": f"{gaps.max():.2f}"}
            if any(is_brandimarte):
                row["mk01 to mk10"] = f"{gaps[is_brandimarte].mean():.2f}"
            rows.append(row)
    return rows


def _by_case(cases: list[Case], curves: dict[str, dict[str, list[Point]]]) -> runs.Table:
    rows = [{"graph": case.name, "devices": str(case.num_devices)} for case in cases]
    for budget, points in curves["auto"].items():
        for row, gap in zip(rows, _gaps(cases, points), strict=True):
            row[f"auto, {budget}: gap, %"] = f"{gap:.2f}"
    for row, case, (_, makespan) in zip(rows, cases, curves["auto"]["default"], strict=True):
        if case.hand_made:
            row["behind ZB-H1, %"] = f"{100 * (makespan / case.hand_made - 1):.2f}"
    return rows


def _colour(method: str) -> int:
    return [*_LIMITS["networks"], *_SAMPLERS["networks"], "best of SAGA"].index(method)


if __name__ == "__main__":
    runs.launch(main)
