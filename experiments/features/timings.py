"""Every feature's time and peak memory, at a usual size and at ten times it.

Each call has a process of its own, and is timed the second time that it is made. The command then
finds its code compiled, and is timed as a whole process. Run it on an idle machine.
"""

import json
import tempfile
import time
from pathlib import Path
from typing import Any

from experiments.features.catalogue import FEATURES
from experiments.harness import runs, timing

_GROWTH = 10


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    results, table = {}, []
    for name in run.chosen(FEATURES):
        usual, unit, _ = FEATURES[name]
        sizes = run.choose(smoke=(10, 20), cpu=(usual, _GROWTH * usual))
        results[name] = pair = [
            run.remember(f"feature_{name}_{n}", _measure, name, n) for n in sizes
        ]
        cells = {key: "; ".join(f"{one[key]:.3g}" for one in pair) for key in pair[0]}
        growth = {"growth": f"{pair[1]['Python, s'] / pair[0]['Python, s']:.1f}"}
        table.append(
            {"feature": name, "size": f"{sizes[0]:,}; {sizes[1]:,} {unit}"} | growth | cells
        )
    run.publish("features", results, table)


def _measure(name: str, size: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        peak = timing.peak_memory(["-m", "experiments.features.catalogue", name, str(size), folder])
        seconds, command = json.loads(Path(folder, "outcome").read_bytes())
        found = {"Python, s": seconds, "Python, GB": peak / 1e9}
        if command:
            began, peak = time.perf_counter(), timing.peak_memory(["-m", "jaxsched", *command])
            found |= {"command, s": time.perf_counter() - began, "command, GB": peak / 1e9}
        return found


if __name__ == "__main__":
    runs.launch(main, takes=("methods",))
