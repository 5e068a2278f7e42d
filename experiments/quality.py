"""How close each sampler comes to the best known schedules when it is told the hardware."""

from pathlib import Path
from typing import Any

import numpy as np

import jaxsched
from experiments.harness import reference, runs
from jaxsched import Hardware

_METHODS = ("list", "heft", "random_list", "untrained", "gflownet", "auto")


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    untrained = runs.untrained_weights(run)

    def makespans(name: str, cases: list[reference.Case], method: str) -> np.ndarray:
        parts = ((f"quality_{name}_{method}_{seed}", seed) for seed in run.seeds)
        return np.array(
            [
                run.remember(part, _solve, run, cases, method, untrained, seed)
                for part, seed in parts
            ]
        )

    sets = {"stg50": reference.stg(run), "sinnen": reference.sinnen(run)}
    sets |= {target: reference.synthetic(run, target) for target in ("bandwidth", "latency")}
    results: dict[str, Any] = {}
    table = []
    for method in run.chosen(_METHODS):
        row = {"method": method}
        for name, cases in sets.items():
            found = makespans(name, cases, method)
            results[f"{name}/{method}"] = found.tolist()
            ratio = found / [case.best_known for case in cases]
            if name in reference.SYNTHETIC_TARGETS:
                row[f"{name}, share of best"] = runs.spread(np.mean(1 / ratio, axis=1), 3)
            else:
                row[f"{name}, gap in %"] = runs.spread(100 * np.mean(ratio - 1, axis=1), 3)
        table.append(row)

    large = _large_cases(run)
    found_by = {
        method: makespans("large", large, method).mean(axis=0) for method in run.chosen(_METHODS)
    }
    results |= {f"large/{method}": found.tolist() for method, found in found_by.items()}
    large_table = [
        {
            "graph": case.name,
            "devices": case.num_devices,
            **{m: f"{found[i]:.5g}" for m, found in found_by.items()},
        }
        for i, case in enumerate(large)
    ]
    run.publish("quality", results, table, large_table)


def _solve(
    run: runs.Run, cases: list[reference.Case], method: str, untrained: Path, seed: int
) -> list[float]:
    options: dict[str, Any] = {"sampler": method, "samples": run.choose(smoke=32, cpu=1000)}
    options["checkpoint"] = runs.checkpoint_for(method, run)
    if method == "untrained":
        options |= {"sampler": "gflownet", "checkpoint": untrained}
    return [
        jaxsched.schedule(
            case.graph, case.num_devices, hardware=case.hardware, top_k=1, seed=seed, **options
        ).best.makespan
        for case in cases
    ]


def _large_cases(run: runs.Run) -> list[reference.Case]:
    """The 300-op STG graphs and the GPT-2 trace, which have no best known makespan."""
    if run.preset == "smoke":
        return reference.stg(run)
    trace = reference.path(run, "dagbench/gpt2_tensor_sh12_decode.json")
    files = sorted(reference.path(run, "stg/300").glob("*.stg"))
    problems = [
        (f"stg300 {file.stem}", file, Hardware(), count) for count in (4, 16) for file in files
    ]
    problems += [("gpt2", trace, Hardware(), count) for count in (4, 12)]
    problems += [("gpt2, its own network", trace, jaxsched.load_hardware(trace), 12)]
    problems += [("gpt2, bandwidth 1e6", trace, Hardware(bandwidth=1e6), 4)]
    return [
        reference.Case(name, graph := jaxsched.load_graph(file), hardware, count, np.nan, graph)
        for name, file, hardware, count in problems
    ]


if __name__ == "__main__":
    runs.launch(main, takes=("checkpoint", "methods"))
