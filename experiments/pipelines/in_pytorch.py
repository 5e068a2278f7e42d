"""Plans in PyTorch's own runtime, in gloo processes on loopback. It needs an idle machine."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from experiments.harness import runs
from jaxsched.pipelines.plan import USUAL

_ASLEEP = "sleeping"  # its tensors are a few bytes, so its memory says nothing
_RANKS = {"language model": 2, "unlike layers": 2, _ASLEEP: 8}


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    names = run.choose(smoke=["language model"], cpu=list(_RANKS))
    results = {name: run.remember(f"in_pytorch_{name}", _launch, run, name) for name in names}
    table = [
        {
            "model": name,
            "plan": f"ours ({one['source']})" if label == "ours" else label,
            "layers": " ".join(map(str, one["layers"])),
            "ms": round(1e3 * np.median(one["seconds"])),
            f"over {USUAL}": runs.ratio(one["seconds"], found[USUAL]["seconds"]),
            "ours over it": runs.ratio(found["ours"]["seconds"], one["seconds"]),
            "predicted over measured": f"{one['predicted'] / np.median(one['seconds']):.2f}",
            "memory over stated": "" if name == _ASLEEP else f"{one['memory over stated']:.2f}",
            "gradient error": f"{one['gradient error']:.0e}" if label == "ours" else "",
        }
        for name, found in results.items()
        for label, one in found.items()
    ]
    run.publish("in_pytorch", results, table)


def _launch(run: runs.Run, name: str) -> dict[str, Any]:
    width, rounds = run.choose(smoke=(8, 3), cpu=(256, 11 if name == _ASLEEP else 25))
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    with tempfile.TemporaryDirectory() as folder, Path(folder, "output").open("w+") as output:
        command = [sys.executable, "-m", "experiments.pipelines.rank", name]
        ranks = [
            subprocess.Popen(
                [*command, *map(str, (rank, _RANKS[name], width, rounds, folder))],
                cwd=Path(__file__).parents[2],
                env=os.environ | loopback,
                stdout=output,
            )
            for rank in range(_RANKS[name])
        ]
        try:
            while (statuses := {rank.poll() for rank in ranks}) != {0}:
                if statuses - {0, None}:
                    raise RuntimeError(f"a rank of {name!r} failed")
                time.sleep(0.2)
        finally:
            for rank in ranks:
                rank.kill()
        output.seek(0)
        return json.loads(output.readlines()[-1])


if __name__ == "__main__":
    runs.launch(main)
