import concurrent.futures
import contextlib
import datetime
import multiprocessing
import os
import sys

import pytest
import torch


def join(rank, size, store):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    torch.distributed.init_process_group(
        "gloo",
        f"file://{store}",
        rank=rank,
        world_size=size,
        timeout=datetime.timedelta(seconds=60),
    )


@pytest.fixture(scope="module")
def on_two_ranks(tmp_path_factory):
    with ranks(2, tmp_path_factory.mktemp("ranks") / "store") as call:
        yield call


@pytest.fixture
def on_four_ranks(tmp_path):
    with ranks(4, tmp_path / "store") as call:
        yield call


@contextlib.contextmanager
def ranks(size, store):
    """Yields a way to call a function in gloo processes on loopback, for all their results."""
    context = multiprocessing.get_context("spawn")
    pools = [
        concurrent.futures.ProcessPoolExecutor(1, context, join, (rank, size, store))
        for rank in range(size)
    ]

    def call(function, *arguments):
        futures = [pool.submit(function, *arguments) for pool in pools]
        for future in concurrent.futures.as_completed(futures):
            future.result()
        return [future.result() for future in futures]

    yield call
    for pool in pools:
        pool.shutdown()
