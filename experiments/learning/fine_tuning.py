"""Whether training on a family new to the policy helps on other graphs of it.

It tries a short run from nothing with default settings, and the manual's fine-tuning.
"""

import itertools
import json
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.random import Generator

import jaxsched
from experiments.harness import runs
from jaxsched import Graph, Hardware, TrainConfig
from jaxsched.utils.files import PathLike

Arcs = list[tuple[Hashable, Hashable]]
_DEVICES, _HARDWARE = 4, Hardware(bandwidth=1)


def _stencil(rng: Generator) -> Arcs:
    """Each cell reads itself and its two neighbours of the step before."""
    cells, steps = rng.integers(6, 9), rng.integers(5, 9)
    grid = itertools.product(range(1, steps), range(cells), (-1, 0, 1))
    return [((t - 1, cell + by), (t, cell)) for t, cell, by in grid if 0 <= cell + by < cells]


def _cholesky(rng: Generator) -> Arcs:
    """Op (k, i, j) updates tile (i, j) in turn k."""
    arcs: Arcs = []
    for k, j, i in itertools.combinations_with_replacement(range(rng.integers(5, 7)), 3):
        inputs = {(k - 1, i, j)} if k else set()
        inputs |= {(k, k, k)} if j == k else {(k, i, k), (k, j, k)}
        arcs += [(source, (k, i, j)) for source in sorted(inputs - {(k, i, j)})]
    return arcs


_FAMILIES = {"stencil": _stencil, "cholesky": _cholesky}


def main(run: runs.Run) -> None:
    """Runs the experiment. Training, validation and test graphs are all different."""
    results, table = {}, []
    for name in run.choose(smoke=["stencil"], cpu=list(_FAMILIES)):
        found = [run.remember(f"fine_tuning_{name}_{s}", _trial, run, name, s) for s in run.seeds]
        cells = {column: runs.spread([one[column] for one in found], 3) for column in found[0]}
        results[name] = found
        table.append({"family": name, **cells})
    run.publish("fine_tuning", results, table)


def _trial(run: runs.Run, family: str, seed: int) -> dict[str, float]:
    """Returns the mean of the best speedups on the test graphs."""
    rng, count = np.random.default_rng(0), run.choose(smoke=1, cpu=16)
    training, validation, test = (
        [_graph(_FAMILIES[family], rng) for _ in range(size)] for size in (4 * count, count, count)
    )
    config = TrainConfig(
        steps=run.steps or run.choose(smoke=2, cpu=500),
        seed=seed,
        num_devices=_DEVICES,
        hardware=_HARDWARE,
        max_temperature=0.01,
        backward_likelihood=True,
    )
    folder, start = run.parts / f"fine_tuned_{family}_{seed}", run.checkpoint or "default"
    tuned = jaxsched.train(folder, config, graphs=training, validation=validation, checkpoint=start)

    short = TrainConfig(steps=config.steps, seed=seed, num_devices=_DEVICES, hardware=_HARDWARE)
    from_nothing = jaxsched.train(f"{folder}_from_nothing", short, graphs=training)
    first, *_, last = map(
        json.loads, from_nothing.with_name("metrics.jsonl").read_bytes().splitlines()
    )

    def speedup(sampler: str, checkpoint: PathLike | None = None) -> float:
        options: Any = {"sampler": sampler, "checkpoint": checkpoint, "hardware": _HARDWARE}
        options |= {"samples": run.choose(smoke=32, cpu=256), "seed": seed, "top_k": 1}
        return float(
            np.mean([jaxsched.schedule(g, _DEVICES, **options).best.speedup for g in test])
        )

    return {
        "heft": speedup("heft"),
        "fixed_speedup at first": first["fixed_speedup"],
        "at last": last["fixed_speedup"],
        "untrained": speedup("gflownet", runs.untrained_weights(run)),
        "trained from nothing": speedup("gflownet", from_nothing),
        "policy": speedup("gflownet", run.checkpoint),
        "policy, fine-tuned": speedup("gflownet", tuned),
        "auto": speedup("auto", run.checkpoint),
        "auto, fine-tuned": speedup("auto", tuned),
    }


def _graph(family: Callable[[Generator], Arcs], rng: Generator) -> Graph:
    """Runtimes are about 1, and a transfer takes about twice that."""
    edges = [(str(source), str(target), rng.uniform(1, 3)) for source, target in family(rng)]
    ops = dict.fromkeys(op for edge in edges for op in edge[:2])
    return Graph({op: rng.uniform(0.5, 1.5) for op in ops}, edges)


if __name__ == "__main__":
    runs.launch(main, seeds="0,1,2", takes=("checkpoint", "steps"))
