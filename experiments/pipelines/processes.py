"""Runs a function in gloo processes on loopback, each with one thread."""

import concurrent.futures
import datetime
import multiprocessing
import os
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist

_PATIENCE = datetime.timedelta(minutes=10)  # for a rank that works alone


def on_ranks(count: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """Returns what `function(*arguments)` returns on rank 0."""
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        concurrent.futures.ProcessPoolExecutor(count, context) as pool,
    ):
        ranks = [pool.submit(_run, n, count, folder, function, arguments) for n in range(count)]
        for rank in concurrent.futures.as_completed(ranks):
            rank.result()
        return ranks[0].result()


def gather(value: Any) -> list[Any]:
    """Returns each rank's value."""
    values = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def _run(rank: int, count: int, folder: str, function: Callable[..., Any], arguments: tuple) -> Any:
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    torch.manual_seed(0)
    dist.init_process_group("gloo", f"file://{folder}/store", _PATIENCE, count, rank)
    try:
        return function(*arguments)
    finally:
        dist.destroy_process_group()
