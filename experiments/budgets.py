"""The gap to the best known schedules against seconds, over whole sets and beside the peers.

Compilation is left out of all times. Run it on an idle machine.
"""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from experiments.harness import reference, runs
from experiments.harness.curves import Point
from experiments.harness.reference import Case
from experiments.peers import contenders
from jaxsched.reports.figures import new_figure

Limit = float | None  # in seconds; None stands for what `auto` takes by default
Points = Float[np.ndarray, "seeds cases 2"]  # each a `Point`
Curves = dict[str, dict[str, Points]]  # by method and limit

_HEURISTICS: dict[str, list[Limit]] = {"list": [None], "heft": [None]}
_HELD_OUT: dict[str, list[Limit]] = {
    "auto": [None],
    "auto, untrained": [None],
    "annealing": [None, 3],
    "CP-SAT": [3],
    "gflownet": [None],
    **_HEURISTICS,
}
_LIMITS: dict[str, dict[str, list[Limit]]] = {
    "networks": {
        "auto": [None, 3, 30],
        "auto, untrained": [None, 3],
        "annealing": [None, 3],
        "CP-SAT": [3, 30],
        "random_list": [None],
        "gflownet": [None],
        "best of SAGA": [None],
        **_HEURISTICS,
    },
    "held_out": _HELD_OUT,
    "held_out_slow_links": _HELD_OUT,
    "shops": {
        "auto": [None, 1, 10],
        "auto, untrained": [None, 1],
        "annealing": [1, 10],
        "tabu search": [1, 10],
        "CP-SAT": [1, 10],
        "gflownet": [None],
        **_HEURISTICS,
    },
    "pipelines": {"auto": [None], **_HEURISTICS},
}
_ONE_SEED_FROM = 10  # seconds
_HAS_SAGA = importlib.util.find_spec("saga") is not None


class _Tunable(NamedTuple):
    """A peer gets the best of its settings on each set, by the first seed."""

    solve: Callable[[Case, float, int, float], Point]
    settings: tuple[float, ...]


_TUNABLE = {
    "annealing": _Tunable(contenders.annealing, (0.01, 0.04, 0.15, 0.5)),
    "tabu search": _Tunable(contenders.tabu_search, (2, 5, 10, 20)),
}


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    figure, panels = new_figure(14, 4, len(_LIMITS))
    methods = list(
        dict.fromkeys(["auto", *run.chosen(m for limits in _LIMITS.values() for m in limits)])
    )
    results, tables, lines = {}, [], {}
    for name, axes in zip(_LIMITS, panels, strict=True):
        cases = getattr(reference, name)(run)
        curves = _Trial(run, name, cases).curves()
        results[name] = {m: {k: v.tolist() for k, v in c.items()} for m, c in curves.items()}
        cases = _with_best_known(cases, curves)
        tables += [_by_method(cases, curves), _by_case(cases, curves)]
        axes.set_yscale("symlog", linthresh=1)
        for method, curve in curves.items():
            means = sorted((p[..., 0].mean(), _gaps(cases, p).mean()) for p in curve.values())
            colour = f"C{methods.index(method)}"
            (lines[method],) = axes.plot(*np.transpose(means), "o-", color=colour)
        title = name.replace("_", " ")
        axes.set(xscale="log", xlabel="mean seconds", ylabel="mean gap, %", title=title)
        axes.yaxis.set_major_formatter("{x:g}")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=9, frameon=False)
    run.publish("budgets", results, *tables, gap_against_seconds=figure)


class _Trial(NamedTuple):
    """All methods on one set."""

    run: runs.Run
    name: str
    cases: list[Case]

    def curves(self) -> Curves:
        found: Curves = {}
        for method, limits in _LIMITS[self.name].items():
            if self.run.methods and method not in ("auto", *self.run.methods):
                continue  # `auto` always runs, since some peers get as long as it takes
            if method == "best of SAGA" and self.run.preset == "smoke" and not _HAS_SAGA:
                continue
            for limit in self.run.choose(smoke=limits[:1], cpu=limits):
                is_once = (limit or 0) >= _ONE_SEED_FROM or method in ("best of SAGA", *_HEURISTICS)
                setting = self._best_setting(method, limit) if method in _TUNABLE else None
                seeds = self.run.seeds[:1] if is_once else self.run.seeds
                points = np.array([self._points(method, limit, s, setting) for s in seeds])
                found.setdefault(method, {})[f"{limit} s" if limit else "default"] = points
        return found

    def _best_setting(self, method: str, limit: Limit) -> float:
        """A long run tries only the two settings that did best in the shortest."""

        def ranked(settings: Any, limit: Limit) -> list[float]:
            found = {one: self._points(method, limit, self.run.seeds[0], one) for one in settings}
            return sorted(found, key=lambda one: np.log(found[one][:, 1]).mean())

        settings = ranked(_TUNABLE[method].settings, _LIMITS[self.name][method][0])
        return ranked(settings[:2] if limit else settings, limit)[0]

    def _points(self, method: str, limit: Limit, seed: int, setting: Any = None) -> np.ndarray:
        def compute() -> list[Point]:
            if method in _TUNABLE or method == "CP-SAT":
                usual = self._points("auto", None, seed)[:, 0]
                times = [self.run.choose(smoke=0.1, cpu=limit or taken) for taken in usual]
                pairs = zip(self.cases, times, strict=True)
                if method == "CP-SAT":
                    return [contenders.cp_sat(*pair, seed) for pair in pairs]
                return [_TUNABLE[method].solve(*pair, seed, setting) for pair in pairs]
            return list(map(self._solver(method, limit, seed), self.cases))

        part = f"budgets_{self.name}_{method}_{limit}_{setting}_{seed}"
        return np.array(self.run.remember(part, compute))

    def _solver(self, method: str, limit: Limit, seed: int) -> Callable[[Case], Point]:
        if method == "best of SAGA":
            return functools.partial(contenders.best_of_saga, gave_up_at={})
        sampler, _, is_untrained = method.partition(", ")
        return functools.partial(
            contenders.ours,
            sampler=sampler,
            checkpoint=runs.untrained_weights(self.run)
            if is_untrained
            else runs.checkpoint_for(sampler, self.run),
            samples=self.run.choose(smoke=32, cpu=1000),
            time_limit=limit and self.run.choose(smoke=0.1, cpu=limit),
            seed=seed,
        )


def _with_best_known(cases: list[Case], curves: Curves) -> list[Case]:
    """A case that has none gets the best that any method found."""
    found = np.concatenate([points for curve in curves.values() for points in curve.values()])
    return [
        case if np.isfinite(case.best_known) else case._replace(best_known=best)
        for case, best in zip(cases, found[..., 1].min(axis=0), strict=True)
    ]


def _gaps(cases: list[Case], points: Points) -> Float[np.ndarray, "seeds cases"]:
    return 100 * (points[..., 1] / [case.best_known for case in cases] - 1)


def _by_method(cases: list[Case], curves: Curves) -> runs.Table:
    is_brandimarte = [case.name.startswith("mk") for case in cases]
    rows = []
    for method, curve in curves.items():
        for budget, points in curve.items():
            gaps = _gaps(cases, points)
            row = {"method": method, "budget": budget, "seconds": f"{points[..., 0].mean():.2f}"}
            row |= {"mean gap, %": runs.spread(gaps.mean(axis=1)), "worst": f"{gaps.max():.2f}"}
            if any(is_brandimarte):
                row["mk01 to mk10"] = runs.spread(gaps[:, is_brandimarte].mean(axis=1))
            rows.append(row)
    return rows


def _by_case(cases: list[Case], curves: Curves) -> runs.Table:
    rows = [
        {"graph": case.name, "ops": str(case.graph.num_ops), "devices": str(case.num_devices)}
        for case in cases
    ]
    for budget, points in curves["auto"].items():
        for row, gap in zip(rows, _gaps(cases, points).mean(axis=0), strict=True):
            row[f"auto, {budget}: gap, %"] = f"{gap:.2f}"
    makespans = curves["auto"]["default"][..., 1].mean(axis=0)
    for row, case, makespan in zip(rows, cases, makespans, strict=True):
        if case.hand_made:
            row["behind ZB-H1, %"] = f"{100 * (makespan / case.hand_made - 1):.2f}"
    return rows


if __name__ == "__main__":
    runs.launch(main, seeds="0,1,2", takes=("checkpoint", "methods"))
