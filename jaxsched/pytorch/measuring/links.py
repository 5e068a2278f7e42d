"""What it costs to hand a tensor from rank to rank."""

import statistics
from typing import Any

import torch
import torch.distributed as dist

from jaxsched.problem.hardware import Hardware
from jaxsched.pytorch.measuring import meters

_LARGE_BYTES, _LAPS = 2**22, 9


def measure_links(*, device: torch.device | str = "cpu", group: Any = None) -> Hardware:
    """Returns the mean latency and bandwidth round a ring of the ranks, in seconds and bytes.

    Every rank of the group must call it, and all get the same.
    """
    if dist.get_world_size(group) == 1:
        return Hardware()
    small, large = (
        _hop(torch.zeros(n, dtype=torch.uint8, device=device), group) for n in (1, _LARGE_BYTES)
    )
    return Hardware(latency=small, bandwidth=_LARGE_BYTES / max(large - small, large / 100))


def _hop(tensor: torch.Tensor, group: Any) -> float:
    rank, size, laps = dist.get_rank(group), dist.get_world_size(group), []
    for _ in range(_LAPS):
        with meters.timed(tensor.device) as usage:
            if rank:
                dist.recv(tensor, group=group, group_src=rank - 1)
            dist.send(tensor, group=group, group_dst=(rank + 1) % size)
            if not rank:
                dist.recv(tensor, group=group, group_src=size - 1)
        laps.append(usage.seconds)
    seconds = torch.tensor(statistics.median(laps) / size, device=tensor.device)
    dist.broadcast(seconds, group=group, group_src=0)
    return seconds.item()
