import concurrent.futures
import datetime
import multiprocessing
import os
import sys

import pytest
import torch


def join(rank, store):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    torch.distributed.init_process_group(
        "gloo", f"file://{store}", rank=rank, world_size=2, timeout=datetime.timedelta(seconds=60)
    )


@pytest.fixture(scope="module")
def on_two_ranks(tmp_path_factory):
    """Calls a function in two gloo processes on loopback, and returns both results."""
    store, context = (
        tmp_path_factory.mktemp("ranks") / "store",
        multiprocessing.get_context("spawn"),
    )
    pools = [concurrent.futures.ProcessPoolExecutor(1, context, join, (n, store)) for n in (0, 1)]

    def call(function, *arguments):
        futures = [pool.submit(function, *arguments) for pool in pools]
        for future in concurrent.futures.as_completed(futures):
            future.result()
        return [future.result() for future in futures]

    yield call
    for pool in pools:
        pool.shutdown()
