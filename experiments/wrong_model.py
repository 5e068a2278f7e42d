"""Hedging and adaptive search when nothing is told about the hardware."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxsched
from experiments.harness import awkward_targets, networks, reference, runs
from jaxsched import Graph, Hardware, Schedule
from jaxsched.reports.figures import new_figure
from jaxsched.search.targets import simulated

_UNTRAINED = "adaptive, 100, untrained policy"
_METHODS: dict[str, dict[str, Any]] = {
    "noisy list, top 100": {"sampler": "random_list", "search": "top_k"},
    "gflownet, top 100": {"sampler": "gflownet", "search": "top_k", "temperature": 0.005},
    "hedged, 100": {"hedge": True, "search": "top_k"},
    "adaptive, 100": {},
    _UNTRAINED: {},
}
# The last variant runs on five graphs: one of each family.
_EVERY_GRAPH = list(_METHODS)[:4]


class Trial(NamedTuple):
    """A graph, and a target that is hidden from the scheduler."""

    name: str
    graph: Graph
    target: Callable[[Schedule], float]
    best_known: float = np.inf


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    sets = _trials(run)
    results: dict[str, Any] = {}
    tables: list[list[dict[str, str]]] = [[], []]
    figure, panels = new_figure(14, 6.5, 4, rows=2)
    for (name, trials), axes in zip(sets.items(), panels.flat, strict=False):
        subset = slice(None, None, max(1, len(trials) // 5))
        found = {
            method: [
                [
                    run.remember(
                        f"{name}_{trial.name}_{method}_{seed}", _search, run, trial, method, seed
                    )
                    for seed in run.seeds
                ]
                for trial in (trials if method in _EVERY_GRAPH else trials[subset])
            ]
            for method in _METHODS
        }
        best = np.array(
            [
                run.remember(f"{name}_{trial.name}_best", _best_known, run, trial, outcomes[0])
                for trial, outcomes in zip(trials, found["adaptive, 100"], strict=True)
            ]
        )
        curves = {
            m: np.array([[o["curve"] for o in by_seed] for by_seed in found[m]]) for m in found
        }
        if name not in reference.SYNTHETIC_TARGETS:  # our own reference must not trail any method
            for method, curve in curves.items():
                covered = slice(None) if method in _EVERY_GRAPH else subset
                best[covered] = np.minimum(best[covered], curve.min(axis=(1, 2)))
        for table, part, methods in zip(
            tables, (slice(None), subset), (_EVERY_GRAPH, list(_METHODS)[3:]), strict=True
        ):
            finals = {
                m: curves[m][part if m in _EVERY_GRAPH else slice(None), :, -1] for m in methods
            }
            table.append(
                {"target": name}
                | {
                    m: runs.spread((best[part, None] / f).mean(axis=0), 3)
                    for m, f in finals.items()
                }
            )
        early = curves["adaptive, 100"][:, :, :20][:, :, -1]  # a budget of 20 takes the same steps
        tables[0][-1]["adaptive, 20"] = runs.spread((best[:, None] / early).mean(axis=0), 3)
        work = np.array([trial.graph.total_runtime for trial in trials[subset]])[:, None, None]
        for method in _EVERY_GRAPH:
            speedups = (work / curves[method][subset]).mean(axis=(0, 1))
            axes.plot(np.arange(len(speedups)) + 1, speedups, label=method)
        axes.axhline(
            np.mean(work.ravel() / best[subset]), color="black", linestyle=":", label="best known"
        )
        axes.set(title=name, xlabel="measurements", ylabel="true speedup")
        results[name] = {
            "best_known": best.tolist(),
            "curves": {m: c.tolist() for m, c in curves.items()},
        }
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
    )
    run.publish("wrong_model", results, *tables, speedup_against_measurements=figure)


def _trials(run: runs.Run) -> dict[str, list[Trial]]:
    sets = {
        name: [
            Trial(
                case.name,
                case.graph,
                case.measure,
                case.best_known,
            )
            for case in reference.synthetic(run, name)
        ]
        for name in reference.SYNTHETIC_TARGETS
    }
    for name in awkward_targets.NAMES:
        sets[name] = [
            Trial(t.name, t.graph, awkward_targets.AwkwardTarget(t.graph, name))
            for t in sets["latency"][::2]
        ]
    real = {"generated": sets["latency"][0].graph}
    if run.preset != "smoke":
        real = {name: networks.load(name) for name in ("transformer", "experts", "unet_training")}
        real["montage"] = jaxsched.load_graph(reference.path(run, "dax/Montage_100.xml"))
    sets["real graphs"] = [
        Trial(name, graph, simulated.SimulatedTarget(graph, "bandwidth_limited"))
        for name, graph in real.items()
    ]
    return run.choose(smoke={name: sets[name] for name in ("sender", "real graphs")}, cpu=sets)


def _search(run: runs.Run, trial: Trial, method: str, seed: int) -> dict[str, Any]:
    """Returns the true makespan of what the search would return after each measurement."""
    options = {
        "budget": 100,
        **_METHODS[method],
        **run.choose(smoke={"budget": 6, "samples": 32}, cpu={}),
    }
    if method == _UNTRAINED:
        options["checkpoint"] = runs.untrained_weights(run)
    result = jaxsched.schedule(trial.graph, 4, target=trial.target, seed=seed, **options)
    curve = np.minimum.accumulate([m.measured or np.inf for m in result.measurements]).tolist()
    return {
        "curve": curve + curve[-1:] * (options["budget"] - len(curve)),
        "best": result.best.devices,
    }


def _best_known(run: runs.Run, trial: Trial, outcome: dict[str, Any]) -> float:
    """Returns the published value, or else searches with full knowledge of the target."""
    if isinstance(trial.target, awkward_targets.AwkwardTarget):
        starts = [Schedule(outcome["best"], 0.0, 0.0)] * 2
        starts += [
            jaxsched.schedule(trial.graph, sampler="heft", hardware=Hardware(bandwidth=1)).best
        ] * 2
        return trial.target.anneal(starts, run.choose(smoke=100, cpu=250_000))
    if isinstance(trial.target, simulated.SimulatedTarget):
        graph = trial.graph
        told = simulated.links(graph, transfer=simulated.MEAN_TRANSFER)
        return jaxsched.schedule(
            graph, hardware=told, samples=run.choose(smoke=32, cpu=10_000)
        ).best.makespan
    return trial.best_known


if __name__ == "__main__":
    runs.launch(main)
