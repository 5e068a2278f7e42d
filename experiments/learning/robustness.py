"""The paper's claim, with active search: are better samples on the proxy also better on a target?

Each method sees only the proxy. Its best few distinct schedules are measured on each wrong model.
"""

from typing import Any

import numpy as np

import jaxsched
from experiments.harness import reference, runs

_MEASUREMENTS, _BASELINE = 20, "policy"
_TARGETS = "proxy", *reference.SYNTHETIC_TARGETS


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    steps, rounds, samples = run.choose(smoke=(2, 2, 32), cpu=(300, 30, 1000))
    policy = {"sampler": "gflownet", "checkpoint": run.checkpoint, "samples": samples}
    near_reward = {"temperature": 0.005, "active_search": steps, "corrections": rounds}
    methods: dict[str, dict[str, Any]] = {
        _BASELINE: policy,
        "active search": policy | {"active_search": steps},
        "active search towards R/Z": policy | near_reward | {"samples": min(samples, 128)},
        "auto": policy | {"sampler": "auto"},
        "random_list": {"sampler": "random_list", "samples": samples},
        "brkga": {"sampler": "brkga", "samples": samples},
    }
    gaps = {
        name: np.array(run.remember(f"robust_{name}", _gaps, run, options))
        for name, options in methods.items()
    }
    table = [
        {"method": name} | dict(zip(_TARGETS, map(_beside, found, gaps[_BASELINE]), strict=True))
        for name, found in gaps.items()
    ]
    run.publish("robustness", {name: found.tolist() for name, found in gaps.items()}, table)


def _gaps(run: runs.Run, options: dict[str, Any]) -> list[list[float]]:
    """Returns the gap of the fastest measured schedule in percent, by target and graph."""
    found = {
        case.name: jaxsched.schedule(
            case.graph, case.num_devices, top_k=_MEASUREMENTS, seed=run.seeds[0], **options
        ).candidates
        for case in reference.synthetic(run, "proxy")
    }
    return [
        [
            100 * (min(map(case.measure, found[case.name])) / case.best_known - 1)
            for case in reference.synthetic(run, target)
        ]
        for target in _TARGETS
    ]


def _beside(gaps: np.ndarray, baseline: np.ndarray) -> str:
    """Returns the mean, and the standard error of its difference from the baseline's."""
    return f"{gaps.mean():.2f} ± {np.std(gaps - baseline) / max(len(gaps) - 1, 1) ** 0.5:.2f}"


if __name__ == "__main__":
    runs.launch(main, takes=("checkpoint",))
