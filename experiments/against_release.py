"""Times this checkout beside another, such as the last release. It needs an idle machine.

Each side is a process that stays warm and uses only public names. They take turns.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from absl import flags

from experiments.harness import runs

_HERE = Path(__file__).parents[1]
_OTHER = flags.DEFINE_string("other", None, "The root of the checkout to compare with.")


def main(run: runs.Run, other: Path) -> None:
    """Runs the benchmark."""
    sides = [_start(root, run.preset) for root in (other, _HERE)]
    rows = []
    try:
        for case in _ask(sides[:1], "")[0]:
            _ask(sides, case)  # compiles
            rounds = range(run.choose(smoke=1, cpu=9))
            theirs, ours = np.array([[_ask([side], case)[0] for side in sides] for _ in rounds]).T
            low, middle, high = np.quantile(ours / theirs, [0.25, 0.5, 0.75])
            rows.append(
                {
                    "case": case,
                    "other, s": float(np.median(theirs)),
                    "this, s": float(np.median(ours)),
                    "time ratio": f"{middle:.2f}",
                    "quartiles": f"{low:.2f} to {high:.2f}",
                }
            )
    finally:
        for side in sides:
            side.communicate()
    run.publish("against_release", rows, rows)


def _start(root: Path, preset: str) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, "-P", _HERE / "experiments/harness/timed_calls.py", preset],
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
    runs.launch(lambda run: main(run, Path(str(_OTHER.value)).resolve()))
