"""What active search does for the policy alone: to its best schedule, and to its distribution."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxsched
from experiments.harness import reference, runs
from experiments.harness.curves import Point
from experiments.harness.reference import Case
from experiments.peers import contenders
from jaxsched.gflownet.policies import weights
from jaxsched.reports.figures import new_figure

_TEMPERATURES = 0.1, 0.02, 0.005
_SECONDS, _LONGEST, _SAMPLES = (1, 3), 10, (512, 2048)


class _Method(NamedTuple):
    """A peer gets the best of its settings on each set, as found with its smallest budget."""

    solve: Callable[[Case, Any, Any], Point]  # with a budget and a setting
    budgets: tuple[float, ...]
    settings: tuple[Any, ...] = (None,)


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    shops = [one for one in reference.shops(run) if one.name.startswith(("ta", "generated"))]
    sets = {"networks": reference.networks(run), "Taillard's shops": shops}
    chosen, gaps = run.chosen([*sets, "divergence"]), list[dict[str, Any]]()
    figure, panels = new_figure(10, 4.2, len(sets))
    for (name, cases), axes in zip(sets.items(), panels, strict=True):
        for label, method in _methods(run, name).items() if name in chosen else ():
            rows = run.remember(f"active_{name}_{label}", _curve, run, cases, method)
            gaps += [{"set": name, "method": label} | row for row in rows]
            points = [(row["seconds"], row["mean gap, %"]) for row in rows]
            axes.plot(*np.transpose(points), "o--" if "untrained" in label else "o-", label=label)
        axes.set(xscale="log", xlabel="mean seconds", ylabel="mean gap, %", title=name)
        axes.xaxis.set_major_formatter("{x:g}")
    if gaps:
        figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    divergences = run.remember("active_kl", _divergences, run) if "divergence" in chosen else []
    results = {"gaps": gaps, "divergences": divergences}
    run.publish("active_search", results, *filter(None, results.values()), active_search=figure)


def _methods(run: runs.Run, name: str) -> dict[str, _Method]:
    seed, untrained = run.seeds[0], runs.untrained_weights(run, weights.load().config)

    def timed(sampler: str, checkpoint: Any, case: Case, seconds: float, _: None) -> Point:
        """The limit leaves out compiling by itself."""
        options: Any = {"sampler": sampler, "checkpoint": checkpoint, "hardware": case.hardware}
        found = jaxsched.schedule(
            case.graph, case.num_devices, time_limit=seconds, seed=seed, **options
        )
        return Point(seconds, found.best.makespan)

    def plain(checkpoint: Any, case: Case, samples: int, _: None) -> Point:
        options = {"checkpoint": checkpoint, "samples": samples, "seed": seed}
        return contenders.ours(case, sampler="gflownet", **options)

    def peer(search: Callable[..., Point], *settings: float) -> _Method:
        return _Method(lambda case, limit, one: search(case, limit, seed, one), seconds, settings)

    seconds, samples = run.choose(smoke=((0.1,), (32,)), cpu=(_SECONDS, _SAMPLES))
    longer = run.choose(smoke=seconds, cpu=(*seconds, _LONGEST))
    found = {
        "active search": _Method(functools.partial(timed, "gflownet", run.checkpoint), longer),
        "active search, untrained": _Method(
            functools.partial(timed, "gflownet", untrained), seconds
        ),
        "plain samples": _Method(functools.partial(plain, run.checkpoint), samples),
        "plain samples, untrained": _Method(functools.partial(plain, untrained), samples),
        "auto": _Method(functools.partial(timed, "auto", run.checkpoint), seconds),
        "annealing": peer(contenders.annealing, 0.01, 0.04, 0.15, 0.5),
    }
    is_shop = name != "networks"
    return found | ({"tabu search": peer(contenders.tabu_search, 2, 5, 10, 20)} if is_shop else {})


def _curve(run: runs.Run, cases: list[Case], method: _Method) -> list[dict[str, Any]]:
    @functools.cache
    def row(budget: float, setting: Any) -> dict[str, Any]:
        seconds, makespans = np.transpose([method.solve(case, budget, setting) for case in cases])
        gaps = 100 * (makespans / [case.best_known for case in cases] - 1)
        each = ", ".join(f"{gap:.2f}" for gap in gaps)
        return {"seconds": seconds.mean(), "mean gap, %": gaps.mean(), "each": each}

    best = min(method.settings, key=lambda one: row(method.budgets[0], one)["mean gap, %"])
    return [row(budget, best) for budget in method.budgets]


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
        for name in ("kl", "log_z", "effective_samples"):
            columns[f"{name} {label}"] = np.reshape(
                [row[name] for row in rows], (len(graphs), -1)
            ).mean(0)
    # Both have the same Z, of which the run with more effective samples has the better estimate.
    shortfall = columns.pop("log_z with") - columns.pop("log_z without")
    columns["kl without, by the same log Z"] = columns["kl without"] + shortfall
    return [
        dict(zip(columns, map(float, row), strict=True))
        for row in zip(*columns.values(), strict=True)
    ]


if __name__ == "__main__":
    runs.launch(main, takes=("checkpoint", "methods"))
