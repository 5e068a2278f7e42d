"""The whole loop for real: profile Inception v1, search on two threads, time the winners."""

import numpy as np

import jaxsched
from experiments import harness, networks


def main(run: harness.Run) -> None:
    """Runs the experiment. It needs an idle machine with at least two cores."""
    results = [run.remember(f"onnx_loop_{seed}", _loop, run, seed) for seed in run.seeds]
    table = []
    for seed, outcome in zip(run.seeds, results, strict=True):
        for name, seconds in outcome["seconds"].items():
            low, median, high = 1e3 * np.percentile(seconds, [25, 50, 75])
            table.append(
                {
                    "seed": seed,
                    "schedule": name,
                    "model, ms": f"{1e3 * outcome['model'][name]:.1f}",
                    "measured median, ms": f"{median:.1f}",
                    "quartiles": f"{low:.1f} to {high:.1f}",
                }
            )
    run.publish("onnx_loop", results, table)


def _loop(run: harness.Run, seed: int) -> dict[str, dict]:
    model, budget, repeats = run.choose(smoke=("squeezenet", 2, 2), cpu=("inception_v1", 100, 40))
    path = networks.onnx_path(model)
    graph = jaxsched.profile(path, repeats=repeats // 2)
    sampler = run.choose(smoke="list", cpu="auto")
    found = jaxsched.schedule(
        graph, 2, target=jaxsched.OnnxTarget(path), budget=budget, seed=seed, sampler=sampler
    )
    schedules = {
        "one device": jaxsched.schedule(graph, 1, sampler="list").best,
        "list scheduling": jaxsched.schedule(graph, 2, sampler="list").best,
        "jaxsched": found.best,
    }
    # Fresh, interleaved runs: the search's own best measurement is biased by its luck.
    target = jaxsched.OnnxTarget(path, repeats=1)
    rounds = [[target(schedule) for schedule in schedules.values()] for _ in range(1 + repeats)]
    return {
        "model": {name: schedule.makespan for name, schedule in schedules.items()},
        "seconds": dict(zip(schedules, np.transpose(rounds[1:]).tolist(), strict=True)),
    }


if __name__ == "__main__":
    harness.launch(main)
