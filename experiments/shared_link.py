"""The adaptive search on profiled networks whose transfers, unknown to it, queue for one link."""

import time
from typing import Any

import jaxsched
from experiments.harness import awkward_targets, reference, runs
from experiments.harness.reference import Case
from jaxsched import Hardware

_GRAPHS = ("inception_v3", "nasnetamobile", "generated")


def main(run: runs.Run) -> None:
    """Runs the experiment. Its times need an idle machine."""
    cases = [c for c in reference.networks(run) if c.name in _GRAPHS and c.num_devices == 4]
    results = [run.remember(f"shared_link_{case.name}", _search, run, case) for case in cases]
    rows = [
        {k: f"{v:.3f}" if isinstance(v, float) else v for k, v in row.items()} for row in results
    ]
    run.publish("shared_link", results, rows)


def _search(run: runs.Run, case: Case) -> dict[str, Any]:
    """Shares are of the best known makespan over the true one."""
    graph, target = case.graph, awkward_targets.AwkwardTarget(case.graph, "shared_link")
    budget, samples, steps = run.choose(smoke=(6, 32, 10), cpu=(100, 1000, 250_000))
    options: dict[str, Any] = {"samples": samples, "seed": run.seeds[0]}
    jaxsched.schedule(graph, target=target, budget=min(budget, 12), **options)  # compiles most
    began = time.perf_counter()
    found = jaxsched.schedule(graph, target=target, budget=budget, **options)
    seconds = time.perf_counter() - began
    uncontended = Hardware(
        bandwidth=graph.sizes.mean() / (awkward_targets.SHARED_TRANSFER * graph.runtimes.mean())
    )
    schedules = {
        "list scheduling": jaxsched.schedule(graph, sampler="list").best,
        "unmeasured": jaxsched.schedule(graph, **options).best,
        "told the bandwidth": jaxsched.schedule(graph, hardware=uncontended, **options).best,
        "adaptive": found.best,
    }
    best = target.anneal([schedules["adaptive"], schedules["told the bandwidth"]], steps)
    return (
        {"graph": case.name, "ops": graph.num_ops}
        | {name: best / target(schedule) for name, schedule in schedules.items()}
        | {"seconds a measurement": seconds / len(found.measurements)}
    )


if __name__ == "__main__":
    runs.launch(main)
