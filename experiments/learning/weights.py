"""One set of weights on every reference set, alone and in `auto`. Run it for each to compare them.

No time limit is set, so the figures do not depend on the machine's speed.
"""

import functools
from collections.abc import Callable

import numpy as np

import jaxsched
from experiments.harness import reference, runs
from experiments.harness.reference import Case
from jaxsched.problem.bounds import lower_bound

_EVERY_NTH = 6  # of the large sets of small graphs
_SETS: dict[str, Callable[[runs.Run], list[Case]]] = {
    "networks": reference.networks,
    "overheads": reference.overheads,
    "held out": reference.held_out,
    "slow links": reference.held_out_slow_links,
    "shops": reference.shops,
    "pipelines": reference.pipelines,
    "Sinnen": lambda run: reference.sinnen(run)[::_EVERY_NTH],
    "STG": lambda run: reference.stg(run)[::_EVERY_NTH],
    "synthetic": functools.partial(reference.synthetic, target="bandwidth"),
}


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    rows = []
    for name in run.chosen(_SETS):
        row, cases = {"set": name}, _SETS[name](run)
        for sampler in ("gflownet", "auto"):
            gaps = [
                run.remember(f"weights_{name}_{sampler}_{seed}", _gaps, run, cases, sampler, seed)
                for seed in run.seeds
            ]
            row[f"{sampler}: gap, %"] = runs.spread(np.mean(gaps, axis=1))
        rows.append(row)
    run.publish("weights", rows, rows)


def _gaps(run: runs.Run, cases: list[Case], sampler: str, seed: int) -> list[float]:
    """Each is to the best known makespan or, where there is none, to the lower bound."""

    def gap(case: Case) -> float:
        found = jaxsched.schedule(
            case.graph,
            case.num_devices,
            hardware=case.hardware,
            sampler=sampler,
            samples=run.choose(smoke=32, cpu=1000),
            checkpoint=run.checkpoint,
            seed=seed,
        )
        is_known = np.isfinite(case.best_known)
        best = case.best_known if is_known else lower_bound(case.graph, case.machine)
        return 100 * (found.best.makespan / best - 1)

    return list(map(gap, cases))


if __name__ == "__main__":
    runs.launch(main, seeds="0,1,2", takes=("checkpoint", "methods"))
