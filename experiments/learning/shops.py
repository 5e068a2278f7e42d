"""The policy alone on Taillard's job shops, as learned dispatchers are judged: the best of 512."""

import numpy as np

import jaxsched
from experiments.harness import reference, runs
from experiments.harness.reference import Case
from jaxsched.utils.files import PathLike


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    cases = [case for case in reference.shops(run) if case.name.startswith(("ta", "generated"))]
    results, table = {}, []
    for name in run.chosen(["trained", "untrained"]):
        checkpoint = runs.untrained_weights(run) if name == "untrained" else run.checkpoint
        results[name] = [
            run.remember(f"shops_{name}_{seed}", _gaps, run, cases, checkpoint, seed)
            for seed in run.seeds
        ]
        gaps = np.array(results[name])
        each = {case.name: runs.spread(own, 1) for case, own in zip(cases, gaps.T, strict=True)}
        table.append({"policy": name, "mean gap, %": runs.spread(gaps.mean(axis=1), 1), **each})
    run.publish("shops", results, table)


def _gaps(run: runs.Run, cases: list[Case], checkpoint: PathLike | None, seed: int) -> list[float]:
    def gap(case: Case) -> float:
        result = jaxsched.schedule(
            case.graph,
            case.num_devices,
            sampler="gflownet",
            samples=run.choose(smoke=32, cpu=512),
            checkpoint=checkpoint,
            seed=seed,
            top_k=1,
        )
        return 100 * (result.best.makespan / case.best_known - 1)

    return list(map(gap, cases))


if __name__ == "__main__":
    runs.launch(main, seeds="0,1,2", takes=("checkpoint", "methods"))
