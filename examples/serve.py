"""A target that stays up: `jaxsched schedule GRAPH --target_server="python examples/serve.py"`.

It runs each device's ops on a thread of its own. Replace `run` and `send` with your own work, and
do whatever is slow, such as loading a model, before the loop.
"""

import concurrent.futures
import json
import sys
import threading
import time
from collections import defaultdict
from typing import Any


def run(ops: list[str]) -> None:
    """Stands for a stretch of ops that needs nothing from another device."""
    time.sleep(0.001 * len(ops))


def send(transfer: dict[str, Any]) -> None:
    """Stands for a hand-off."""
    time.sleep(0.002)


def measure(schedule: dict[str, Any]) -> float:
    """Returns the seconds that a schedule takes."""
    done = {op: threading.Event() for ops in schedule["devices"] for op in ops}
    incoming = defaultdict(list)
    for transfer in schedule["transfers"]:
        incoming[transfer["target"]].append(transfer)

    def work(runs: list[list[str]]) -> None:
        for ops in runs:
            for transfer in incoming[ops[0]]:
                done[transfer["source"]].wait()
                send(transfer)
            run(ops)
            done[ops[-1]].set()

    began = time.perf_counter()
    with concurrent.futures.ThreadPoolExecutor(len(schedule["runs"])) as devices:
        list(devices.map(work, schedule["runs"]))
    return time.perf_counter() - began


if __name__ == "__main__":
    for line in sys.stdin:
        print(measure(json.loads(line)), flush=True)
