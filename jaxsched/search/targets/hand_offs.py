"""What an executor needs beyond the devices' lists: where they must stop, and what they send."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsched.problem.graph import Graph, OpId, index_of


def describe(graph: Graph, devices: Sequence[Sequence[OpId]]) -> dict[str, Any]:
    """Returns a schedule's `runs` and `transfers` as JSON.

    A run is a stretch of one device's list in which only the first op receives from another
    device, and only the last sends to one.
    """
    indices = [[index_of(graph, op) for op in ops] for ops in devices]
    device = np.zeros(graph.num_ops, int)
    for number, ops in enumerate(indices):
        device[ops] = number
    is_sent = device[graph.edges[:, 0]] != device[graph.edges[:, 1]]
    senders, receivers = (set(ends.tolist()) for ends in graph.edges[is_sent].T)

    def runs_of(ops: list[int]) -> list[list[OpId]]:
        runs: list[list[OpId]] = []
        for before, op in zip([None, *ops], ops, strict=False):
            if before is None or before in senders or op in receivers:
                runs.append([])
            runs[-1].append(graph.ids[op])
        return runs

    transfers = [
        {
            "source": graph.ids[source],
            "target": graph.ids[target],
            "sender": int(device[source]),
            "receiver": int(device[target]),
            "size": size,
        }
        for (source, target), size in zip(
            graph.edges[is_sent].tolist(), graph.sizes[is_sent].tolist(), strict=True
        )
    ]
    return {"runs": list(map(runs_of, indices)), "transfers": transfers}
