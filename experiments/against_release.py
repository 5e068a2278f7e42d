"""Times this checkout beside another, such as the last release. It needs an idle machine.

Each side is a process that stays warm and uses only public names. They take turns.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from absl import flags

from experiments.harness import runs

_HERE = Path(__file__).parents[1]
_FEWEST_ROUNDS, _MOST_ROUNDS, _ENOUGH_SECONDS = 3, 9, 30
_OTHER = flags.DEFINE_string("other", None, "The root of the checkout to compare with.")


def main(run: runs.Run, other: Path) -> None:
    """Runs the benchmark."""
    sides = [_start(root, run) for root in (other, _HERE)]
    try:
        rows = [_race(run, sides, case) for case in run.chosen(_ask(sides[:1], "")[0])]
    finally:
        for side in sides:
            side.communicate()
    run.publish("against_release", rows, rows)


def _race(run: runs.Run, sides: list[subprocess.Popen[str]], case: str) -> dict[str, Any]:
    _ask(sides, case)  # compiles
    rounds, deadline = list[list[Any]](), time.monotonic() + _ENOUGH_SECONDS
    for number in range(run.choose(smoke=1, cpu=_MOST_ROUNDS)):
        if number < _FEWEST_ROUNDS or time.monotonic() < deadline:
            rounds.append([_ask([side], case)[0] for side in sides])
    theirs, ours = np.array([[side["seconds"] for side in one] for one in rounds]).T
    low, middle, high = np.quantile(ours / theirs, [0.25, 0.5, 0.75])
    row = {
        "case": case,
        "rounds": len(rounds),
        "other, s": float(np.median(theirs)),
        "this, s": float(np.median(ours)),
        "time ratio": f"{middle:.3f}",
        "quartiles": f"{low:.3f} to {high:.3f}",
    }
    if "gap" in rounds[0][0]:
        gaps = np.array([[side["gap"] for side in one] for one in rounds]).T
        row |= {"other's gap, %": runs.spread(gaps[0]), "this gap, %": runs.spread(gaps[1])}
    return row


def _start(root: Path, run: runs.Run) -> subprocess.Popen[str]:
    arguments = [run.preset, *([run.data] if run.data else [])]
    return subprocess.Popen(
        [sys.executable, "-P", _HERE / "experiments/harness/timed_calls.py", *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": str(root)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _ask(sides: list[subprocess.Popen[str]], case: str) -> list[Any]:
    for side in sides:
        print(case, file=side.stdin, flush=True)
    return [json.loads(side.stdout.readline()) for side in sides if side.stdout]


if __name__ == "__main__":
    flags.mark_flag_as_required(_OTHER)
    runs.launch(lambda run: main(run, Path(str(_OTHER.value)).resolve()), takes=["methods"])
